"""Simulations of the paper's model for calibration.py, with its default priors on a small lattice."""

import dataclasses
from collections.abc import Iterator
from functools import partial

import numpy as np
import pymc as pm
import xarray as xr

from bayes_stcar.car import Graph
from bayes_stcar.models.paper.data.basis import kernel_basis, kernel_centres
from bayes_stcar.models.paper.data.detail import Detail
from bayes_stcar.models.paper.data.pixels import Pixels
from bayes_stcar.models.paper.data.statistics import Design, Statistics
from bayes_stcar.models.paper.hierarchy import build_model
from bayes_stcar.models.paper.inference.collapsed import sample_posterior
from bayes_stcar.models.paper.inference.estimators import two_step
from bayes_stcar.models.paper.labels import coordinates, parameters_of
from bayes_stcar.sampling.draws import Draws, until_converged
from bayes_stcar.sampling.nuts import Sampler

SIDE, SPACING_KM, KERNELS, FIELDS, ORDER = 12, 5.0, 3, 6, 2
PIXELS, MOTION_FREEDOM = 200, 4.0
CHECKED = ["rho", "sigma", "r", "gamma", "gamma_scale", "pixel_memory", "pixel_sigma", "motion_error_kmh"]


def trials(
    count: int, sampler: Sampler, seed: int, broken: bool
) -> Iterator[tuple[xr.Dataset, xr.Dataset, Draws]]:
    """Fit `count` simulated sequences. The broken likelihood has 80% of the log-determinant of B."""
    random = np.random.default_rng(seed)
    points = SPACING_KM * np.indices((SIDE, SIDE)).reshape(2, -1).T
    template = Design(
        growth=random.standard_normal((FIELDS, SIDE**2)),
        graphs=[Graph.from_points(points, radius=1.5 * SPACING_KM, decay=10.0)] * FIELDS,
        basis=kernel_basis(points, kernel_centres(points, KERNELS), 10.0),
        order=ORDER,
    )
    stats = Statistics.of(template)
    coords = coordinates(stats, np.arange(FIELDS))
    detail = Detail(*random.normal(0, 3, (2, PIXELS)), random.uniform(2, 4, PIXELS))
    model = build_model(
        template, stats, Pixels(detail, (MOTION_FREEDOM, 1.0)), coords | {"array": range(SIDE**2)}, {}
    )
    tree = pm.sample_prior_predictive(
        count, model, [*CHECKED, "detail", "motion_variance"], seed, compile_kwargs={"mode": "FAST_COMPILE"}
    )
    prior, data = tree["prior"].to_dataset(), tree["prior_predictive"].isel(chain=0)
    parameters = parameters_of(prior)
    for draw in range(count):
        design = dataclasses.replace(template, growth=parameters[0, draw].replicate(template, random))
        stats = Statistics.of(design)
        if broken:
            stats = dataclasses.replace(stats, counts=0.8 * stats.counts)
        pixels = Pixels(
            dataclasses.replace(detail, after=data["detail"].values[draw]),
            (MOTION_FREEDOM, data["motion_variance"].values[draw]),
        )
        estimate = two_step(design, stats, coords).assign(pixels.estimate())
        run = partial(sample_posterior, stats, pixels, coords, estimate, {}, seed=int(random.integers(2**31)))
        yield prior[CHECKED].isel(chain=0, draw=draw), estimate, until_converged(run, sampler, CHECKED)
