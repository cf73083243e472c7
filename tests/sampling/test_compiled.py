import numpy as np
import pymc as pm
import pytest

from bayes_stcar import Sampler
from bayes_stcar.sampling import compiled
from bayes_stcar.sampling.nuts import sample_nuts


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


def test_a_kept_model_keeps_the_lengths_of_its_dimensions(tmp_path, monkeypatch):
    monkeypatch.setenv("BAYES_STCAR_CACHE", str(tmp_path))

    def build():
        with pm.Model(coords={"band": range(3)}) as model:
            mean = pm.Normal("mean", dims="band")
            pm.Normal("seen", mean, 1, observed=pm.Data("values", np.zeros(3), shape=(3,)), dims="band")
        return model

    def draws(**data):
        compiled._in_memory.pop("bands", None)
        options = {"data": data, "start": {}, "sampler": Sampler(chains=1), "seed": 1}
        return sample_nuts(build, key="bands", **options)[0]["mean"].values

    values = np.array([-4.0, 2.0, 6.0])
    fresh, kept = draws(values=values), draws(values=values)
    assert len(list(tmp_path.rglob("*.zip"))) == 1
    np.testing.assert_allclose(kept.mean((0, 1)), values / 2, atol=0.15)
    np.testing.assert_array_equal(kept, fresh)
    with pytest.raises(ValueError, match="no data for values"):
        draws()
