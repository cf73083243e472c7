"""The paper's equations in dense algebra, and data simulated from them."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy.linalg import solve_discrete_lyapunov, toeplitz
from scipy.stats import multivariate_normal

from bayes_stcar.car import Graph
from bayes_stcar.models.paper.data.basis import kernel_basis, kernel_centres
from bayes_stcar.models.paper.data.statistics import Design, Statistics
from bayes_stcar.models.paper.labels import coordinates


class Dense:
    """Written from the paper, sharing no algebra with the package."""

    @staticmethod
    def b(graph, rho):
        weights = graph.weights.toarray()
        return np.eye(len(weights)) - rho * weights / weights.sum(axis=1, keepdims=True)

    @staticmethod
    def covariance(graph, rho):
        weights = graph.weights.toarray()
        return np.linalg.inv(np.diag(weights.sum(axis=1)) - rho * weights)

    @staticmethod
    def predictor(r, known):
        """Coefficients and error variance from `known` predecessors, by Yule-Walker."""
        if known >= len(r):
            return np.asarray(r), 1.0
        companion = np.eye(len(r), k=-1)
        companion[0] = r
        autocovariance = solve_discrete_lyapunov(companion, np.diag(np.eye(len(r))[0]))[0]
        ahead = autocovariance[1 : known + 1]
        coefficients = np.linalg.solve(toeplitz(autocovariance[:known]), ahead) if known else ahead
        return coefficients, autocovariance[0] - coefficients @ ahead

    @classmethod
    def conditional(cls, design, growth, time, rho, sigma, r, gamma):
        """The mean and covariance of G_t given the earlier fields."""
        coefficients, inflation = cls.predictor(r, time)
        graphs, mean = design.graphs, design.basis @ gamma[time]
        for lag, coefficient in enumerate(coefficients, start=1):
            carried = cls.b(graphs[time - lag], rho[time - lag]) @ growth[time - lag]
            mean += coefficient * np.linalg.solve(cls.b(graphs[time], rho[time]), carried)
            mean -= coefficient * design.basis @ gamma[time - lag]
        return mean, inflation * sigma[time] ** 2 * cls.covariance(graphs[time], rho[time])

    @classmethod
    def log_likelihood(cls, design, **values):
        return np.array(
            [
                multivariate_normal(*cls.conditional(design, design.growth, time, **values)).logpdf(field)
                for time, field in enumerate(design.growth)
            ]
        )


@dataclass
class Simulated:
    design: Design
    stats: Statistics
    coords: dict
    truth: dict


@pytest.fixture(scope="session")
def dense():
    return Dense


@pytest.fixture(scope="session")
def simulate():
    def simulated(side, rho, r, *, moving=False, seed=0):
        random, fields = np.random.default_rng(seed), len(rho)
        points = 5.0 * np.indices((side, side)).reshape(2, -1).T

        def graph(jitter):
            return Graph.from_points(
                points + random.uniform(-jitter, jitter, points.shape), radius=8.5, decay=10
            )

        graphs = [graph(0.4) for _ in rho] if moving else [graph(0)] * fields
        basis = kernel_basis(points, kernel_centres(points, 2), 12.0)
        design = Design(np.zeros((fields, side**2)), graphs, basis, len(r))
        truth = {"rho": np.array(rho), "sigma": np.linspace(0.9, 1.1, fields), "r": np.array(r)}
        truth["gamma"] = 0.3 * random.standard_normal((fields, 6))
        for time in range(fields):
            mean, covariance = Dense.conditional(design, design.growth, time, **truth)
            design.growth[time] = random.multivariate_normal(mean, covariance, method="cholesky")
        stats = Statistics.of(design)
        return Simulated(design, stats, coordinates(stats, np.arange(fields)), truth)

    return simulated


@pytest.fixture(scope="session", params=["frozen", "moving"])
def small(request, simulate):
    return simulate(6, [0.9, -1.1, 0.995, 0.3, 0.98], [0.6, -0.3, 0.2], moving=request.param == "moving")


@pytest.fixture(scope="session", params=[-1.4, 0.95])
def large(request, simulate):
    return simulate(24, [request.param] * 5, [0.5, -0.3])
