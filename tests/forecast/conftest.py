import pytest

import bayes_stcar
from bayes_stcar.datasets import simulated_storm


@pytest.fixture(scope="session")
def storm():
    return simulated_storm(size=64, scans=12)


@pytest.fixture(scope="session")
def quick_fit(storm):
    """A fit whose members all differ, and which compiles no PyMC graph."""
    return bayes_stcar.fit(storm, method="mle", seed=1)
