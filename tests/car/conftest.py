import numpy as np
import pytest

from bayes_stcar.car import Graph


def _lattice(side, radius):
    return Graph.from_points(np.indices((side, side)).reshape(2, -1).T, radius=radius, decay=2.0)


def _scattered():
    """Several components, an isolated node, and a numbering that leaves no narrow band."""
    points = np.random.default_rng(0).uniform(0, 10, (260, 2))
    points[5] = 50
    return Graph.from_points(points, radius=0.9, decay=1.0)


GRAPHS = {
    "pair": lambda: Graph([[0, 2], [2, 0]]),
    "bipartite": lambda: _lattice(4, 1.1),
    "eight neighbours": lambda: _lattice(7, 1.5),
    "wide": lambda: _lattice(9, 3.5),
    "scattered": _scattered,
}


@pytest.fixture(scope="session", params=GRAPHS)
def graph(request):
    return GRAPHS[request.param]()


@pytest.fixture(scope="session")
def dense_precision():
    def precision(graph, rho):
        weights = graph.weights.toarray()
        return np.diag(np.where(weights.any(axis=1), weights.sum(axis=1), 1)) - rho * weights

    return precision
