import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_stcar
from bayes_stcar import Cotrec, Multiscale, NowcastWarning, Tracking, workflow
from bayes_stcar.models.multiscale import MultiscaleModel
from bayes_stcar.workflow.prediction import elpd_table, log_probabilities

EDGES = np.array([15.0, 25.0, 35.0])
QUICK = {"method": "mle", "classes_dbz": EDGES, "seed": 1}


@pytest.mark.parametrize("chance", [0.02, 0.1, 0.5, 0.999])
def test_the_estimate_of_a_log_probability_is_nearly_unbiased(chance):
    mean = stats.binom.pmf(np.arange(201), 200, chance) @ log_probabilities(200)
    assert mean == pytest.approx(np.log(chance), abs=0.005)


class NoisyPersistence:
    """Members that are the latest scan plus normal noise of `threshold_dbz` dB: a known distribution."""

    block_size = 24

    def __init__(self, model, seed):
        self.latest, self.sd, self.seed = model.window.dbz[-1], model.settings.threshold_dbz, seed
        assert model.settings.independent

    def run(self, members, sink, workers):
        for member in members:
            noise = np.random.default_rng([self.seed, member]).normal(0, self.sd, self.latest.shape)
            sink(member, 0, (self.latest + noise).astype(np.float32))

    def from_outside(self, step):
        return np.broadcast_to(np.arange(self.latest.shape[1]) < self.sd, self.latest.shape)


def test_the_density_is_that_of_a_known_predictive_distribution(storm, monkeypatch):
    monkeypatch.setattr(
        MultiscaleModel, "simulator", lambda model, _, steps, seed: NoisyPersistence(model, seed)
    )
    scans = (storm[:6] * 2).round() / 2
    scans[-1, :5] = np.nan
    candidates = {sd: Multiscale(threshold_dbz=sd) for sd in (16, 12)}
    result = workflow.compare_predictions(scans, candidates, issue_times=2, members=400, **QUICK)

    before, after = scans.values[-3:-1, :, 16:], scans.values[-2:, :, 16:]
    bounds = np.r_[-np.inf, EDGES + 0.25, np.inf]
    classes = np.digitize(np.nan_to_num(after), bounds)
    for sd in candidates:
        chances = stats.norm.cdf(bounds[classes], before, sd) - stats.norm.cdf(
            bounds[classes - 1], before, sd
        )
        expected = np.log(chances).sum((1, 2), where=~np.isnan(after))
        np.testing.assert_allclose(result.by_scan[str(sd)], expected, rtol=0.01)
    assert result.pixels.tolist() == [64 * 48, 59 * 48]
    assert list(result.by_scan.index) == list(scans["time"].values[-2:])
    assert not result.table["warning"].any()


def test_the_table_has_the_paired_standard_errors():
    by_scan = pd.DataFrame({"b": [-11.0, -23.0, -32.0, -46.0], "a": [-10.0, -20.0, -30.0, -40.0]})
    table, paired = elpd_table(by_scan), stats.ttest_rel(by_scan["a"], by_scan["b"], alternative="less")
    assert table[["rank", "elpd", "elpd_diff"]].T.to_dict("list") == {"a": [0, -100, 0], "b": [1, -112, -12]}
    assert table.loc["b", "dse"] == pytest.approx(12 / paired.statistic)
    assert table.loc["b", "p_worse"] == pytest.approx(paired.pvalue)
    assert table.loc["a", "se"] == pytest.approx(4 * stats.sem(by_scan["a"]))


def test_models_are_ranked_and_no_fit_sees_its_scan(storm):
    seen = []

    def lost(scans):
        seen.append(scans["time"].values[-1])
        return bayes_stcar.fit(scans, model=Multiscale(motion_error_kmh=120), method="mle")

    candidates = {"advection": "cotrec", "lost": lost, "default": {}}
    result = workflow.compare_predictions(
        storm, candidates, issue_times=2, steps=2, spacing_steps=3, members=40, **QUICK
    )
    assert seen == list(storm["time"].values[[6, 9]])
    assert list(result.by_scan.index) == list(storm["time"].values[[8, 11]])
    assert result.table.index[0] == "default"
    assert result.table.loc["advection", "missed"] == pytest.approx(1)
    assert result.table.loc["advection", "warning"]
    assert "2 scans" in repr(result)


def test_a_missing_scan_is_left_out_and_bad_candidates_are_refused(storm, refusal):
    rivals, gappy = [Cotrec(), Cotrec(tracking=Tracking(max_speed_kmh=5.0))], storm.drop_isel(time=9)
    with pytest.warns(NowcastWarning) as caught:
        result = workflow.compare_predictions(gappy, rivals, issue_times=4, members=2, **QUICK)
    assert any("2 of the 4 scans" in str(warning.message) for warning in caught)
    assert list(result.by_scan.index) == list(storm["time"].values[[8, 11]])
    for candidates, reason in (
        ({"a": {}, "b": {"seed": 1}}, "'b' cannot set 'seed'"),
        ([{}, "paper"], "need labels"),
        ({"a": lambda scans: None, "b": {}}, "must return a Fit"),
    ):
        assert reason in refusal(workflow.compare_predictions, storm, candidates, **QUICK)
