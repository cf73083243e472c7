from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def real_radar():
    """The folder of real radar beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "radar"
    if not folder.is_dir():
        pytest.skip("the real radar in ../shared/radar is absent")
    return folder
