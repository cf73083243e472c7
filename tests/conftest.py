from pathlib import Path

import pytest
from hypothesis import settings

import bayes_stcar
from bayes_stcar import InputError
from bayes_stcar.datasets import simulated_storm

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def real_radar():
    """The folder of real radar beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "radar"
    if not folder.is_dir():
        pytest.skip("the real radar in ../shared/radar is absent")
    return folder


@pytest.fixture(scope="session")
def storm():
    return simulated_storm(size=64, scans=12)


@pytest.fixture(scope="session")
def quick_fit(storm):
    """A fit whose members all differ, and which compiles no PyMC graph."""
    return bayes_stcar.fit(storm, method="mle", seed=1)


@pytest.fixture(scope="session")
def refusal():
    """Call something that must be refused, and give its one-line message."""

    def call(function, *args, **options):
        with pytest.raises(InputError) as caught:
            function(*args, **options)
        assert str(caught.value).isprintable()
        return str(caught.value)

    return call
