import numpy as np
import pymc as pm
import pytest

from bayes_stcar import Sampler
from bayes_stcar.models import compiled
from bayes_stcar.models.nuts import sample_nuts


def test_a_kept_model_takes_new_data_and_a_damaged_one_is_rebuilt(tmp_path, monkeypatch):
    monkeypatch.setenv("BAYES_STCAR_CACHE", str(tmp_path))
    builds = []

    def build():
        builds.append(1)
        with pm.Model() as model:
            pm.Normal("mean", pm.Data("centre", 0.0), 0.01)
        return model

    def posterior_mean(centre):
        compiled._in_memory.pop("normal", None)
        options = {"data": {"centre": centre}, "start": {}, "sampler": Sampler(chains=1), "seed": 1}
        return np.mean(sample_nuts(build, key="normal", **options)[0]["mean"].values)

    assert posterior_mean(2.0) == pytest.approx(2, abs=0.01)
    assert posterior_mean(-3.0) == pytest.approx(-3, abs=0.01)
    assert len(builds) == 1

    (entry,) = tmp_path.rglob("*.zip")
    entry.write_bytes(entry.read_bytes()[:-100])
    assert posterior_mean(5.0) == pytest.approx(5, abs=0.01)
    assert len(builds) == 2
