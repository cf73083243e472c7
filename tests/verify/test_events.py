import numpy as np
import pytest
import xarray as xr

from bayes_stcar.verify import Scoring, score_nowcast
from bayes_stcar.verify.scores.events import event_scores

EVERYWHERE = {"include_outside": True}


@pytest.mark.parametrize(("quantity", "threshold"), [("reflectivity", 25), ("rain_rate", 2)])
def test_scores_agree_with_the_scores_package(nowcasts, scans, quantity, threshold):
    scores = pytest.importorskip("scores")
    scoring = Scoring(quantity=quantity, thresholds=(threshold,), **EVERYWHERE)
    ours = score_nowcast(nowcasts[0], scans, scoring).isel(time=1, threshold=0)
    members, seen = nowcasts[0].reflectivity[:, 1].reset_coords(drop=True), scans[7].reset_coords(drop=True)
    if quantity == "rain_rate":
        members, seen = (((10 ** (dbz / 10) / 200) ** (1 / 1.6)).where(dbz > 0, 0) for dbz in (members, seen))
    else:
        members, seen = members.clip(15), seen.clip(15)
    chance, happened = (members > threshold).mean("member"), 1.0 * (seen > threshold)
    table = scores.categorical.BinaryContingencyManager(1.0 * (chance >= 0.5), happened)
    curve = scores.probability.roc_curve_data(chance, happened, list(np.arange(6) / 5))
    expected = {
        "crps": scores.probability.crps_for_ensemble(members, seen, "member"),
        "bias": scores.continuous.additive_bias(members.mean("member"), seen),
        "pod": table.probability_of_detection(),
        "far": table.false_alarm_ratio(),
        "ets": table.equitable_threat_score(),
        "roc_pod": curve["POD"][:-1],
        "roc_pofd": curve["POFD"][:-1],
        "roc_area": curve["AUC"],
        "events": happened.sum(),
    }
    for name, values in expected.items():
        np.testing.assert_allclose(ours[name], values, rtol=1e-4, err_msg=name)
    assert 0 < ours.far < 1


def test_finleys_tornado_forecasts():
    scores = event_scores(np.array([[2680, 72], [23, 28]]), np.array([0.0, 1]))
    by_chance = 100 * 51 / 2803
    assert scores["pod"] == pytest.approx(28 / 51)
    assert scores["far"] == pytest.approx(0.72)
    assert scores["ets"] == pytest.approx((28 - by_chance) / (123 - by_chance))
    assert scores["roc_area"] == pytest.approx((1 + 28 / 51 - 72 / 2752) / 2)


def test_the_roc_area_is_the_chance_that_an_event_had_the_higher_probability():
    counts = np.random.default_rng(0).integers(0, 10**10, (2, 7))
    wins = (np.sign(np.subtract.outer(np.arange(7), np.arange(7))) + 1) / 2
    quiet, happened = counts / counts.sum(axis=1, keepdims=True)
    assert event_scores(counts, np.arange(7) / 6)["roc_area"] == pytest.approx(happened @ wins @ quiet)


@pytest.mark.filterwarnings("error")
def test_scores_of_an_event_that_never_happens_are_nan(nowcasts, scans):
    dry = score_nowcast(xr.zeros_like(nowcasts[0].reflectivity), xr.zeros_like(scans))
    assert all(dry[name].isnull().all() for name in ("pod", "far", "ets", "roc_area"))
    assert (dry.events == 0).all()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"quantity": "snow"}, "must be one of"),
        ({"window_minutes": 30}, "must be accumulation"),
        ({"quantity": "accumulation", "window_minutes": 0}, "positive"),
        ({"quantity": "rain_rate", "thresholds_dbz": (30,)}, "in the quantity's units"),
        ({"quantity": "rain_rate", "floor_dbz": 5}, "for reflectivity"),
        ({"thresholds": (np.nan,)}, "finite"),
    ],
)
def test_settings_that_do_not_go_together_are_refused(refusal, options, cause):
    assert cause in refusal(Scoring, **options)
