import numpy as np
import pytest
from PIL import Image

import bayes_stcar
from bayes_stcar import plot, products, verify
from bayes_stcar.car import Graph
from bayes_stcar.datasets import simulated_storm
from bayes_stcar.errors import InputError


@pytest.fixture(scope="module")
def storm():
    return simulated_storm(size=(64, 80), scans=11, seed=3).assign_attrs(credit=r"A $\\radar$ agency")


@pytest.fixture(scope="module")
def fit(storm):
    return bayes_stcar.fit(storm[:7], model=bayes_stcar.Paper(kernels=4), method="mle", seed=1)


@pytest.fixture(scope="module")
def nowcast(fit):
    return fit.forecast(steps=4, members=5)


def fields(figure):
    return [ax.images[0].get_array().filled(np.nan) for ax in figure.axes if ax.images]


def line(ax, label):
    return next(each for each in ax.lines if each.get_label() == label)


def test_the_overview_sets_each_field_beside_the_truth_of_its_valid_time(nowcast, storm):
    figure = plot.overview(nowcast, storm, threshold=25, lead_minutes=[15])
    members = nowcast.reflectivity[:, 2]
    chance = (members > 25).where(members.notnull()).mean("member")
    for shown, wanted in zip(
        fields(figure), [storm[9], members[0], members.median("member"), chance], strict=True
    ):
        np.testing.assert_allclose(shown, wanted, rtol=1e-6)
    assert figure.get_suptitle().startswith("Forecast for 12:45 UTC (+15 min)")
    assert plot.overview(nowcast).axes[4].get_ylabel() == "12:40 UTC (+10 min)\ny (km)"
    assert "agency" in figure.get_supxlabel()
    figure.draw_without_rendering()


def test_maps_are_in_km_with_north_up_and_missing_differs_from_dry(storm):
    in_metres = {name: (name, storm[name].values * 1000, {"units": "m"}) for name in "xy"}
    image = plot.scans(storm.assign_coords(in_metres).sortby("y"), count=1).axes[0].images[0]
    assert (image.origin, list(image.get_extent())) == ("upper", [0, 80, 0, 64])
    np.testing.assert_array_equal(image.get_array(), storm[-1])
    dry, missing = image.to_rgba(np.ma.masked_invalid([0.0, np.nan]))
    assert tuple(dry) == (1, 1, 1, 1) != tuple(missing)


def test_a_grid_in_degrees_keeps_its_shape_on_the_ground(storm):
    x, y = ("x", storm.x.values / 50, {"units": "degrees_east"}), 60 + (storm.y.values - 32) / 100
    ax = plot.scans(storm.assign_coords(x=x, y=("y", y, {"units": "degrees_north"})), count=1).axes[0]
    assert ax.get_aspect() == pytest.approx(2)
    assert {tick.get_text(): tick.get_position()[0] for tick in ax.get_xticklabels()}["1°E"] == pytest.approx(
        1
    )


def test_rain_is_drawn_in_its_own_units_and_the_observed_event_under_its_probability(nowcast, storm):
    figure = plot.members(products.accumulation(nowcast), count=2, lead_minutes=[20])
    assert figure.axes[-1].get_ylabel() == "accumulation (mm)"
    np.testing.assert_array_equal(fields(plot.probability(nowcast, storm))[-1], storm[-1] > 20)


def test_arrows_and_tracks_follow_the_true_motion(fit):
    arrows = plot.motion(fit).axes[0].collections[0]
    assert (np.median(arrows.U), np.median(arrows.V)) == pytest.approx((36, 18), abs=5)
    x, y = plot.tracked_arrays(fit, count=1).axes[0].lines[0].get_data()
    assert (np.diff(x).mean(), np.diff(y).mean()) == pytest.approx((3, 1.5), abs=0.6)


def test_growth_is_the_change_along_the_motion(storm, fit):
    rising = storm[:3].copy(data=[np.roll(storm[0], 2 * t, axis=1) + 3 * t for t in range(3)])
    velocity = fit.motion * 0
    velocity["u"] += 2000 / 300
    advected = bayes_stcar.fit(rising, model="cotrec", motion=velocity)
    np.testing.assert_allclose(fields(plot.growth(advected))[1][:, 3:], 3, atol=0.01)
    with pytest.raises(InputError, match="paper's model"):
        plot.kernel_mean(advected)


def test_the_kernel_mean_and_the_car_field_add_up_to_the_growth(fit):
    total, mean, rest = fields(plot.kernel_mean(fit))
    np.testing.assert_allclose(mean + rest, fields(plot.growth(fit))[1], atol=1e-5)
    assert np.nanstd(mean) > 0.1 * np.nanstd(total)


def test_correlation_agrees_with_the_dense_inverse_and_changes_sign_near_the_lower_bound():
    axes = plot.correlation(neighbour_radius=1.5).axes
    near_bound, positive = line(axes[0], "any pair").get_ydata(), axes[2].lines[1].get_ydata()
    graph = Graph.from_points(5.0 * np.indices((25, 25)).reshape(2, -1).T, radius=7.5, decay=10)
    covariance = np.linalg.inv(graph.precision(0.9).toarray())[312]
    np.testing.assert_allclose(positive[:5], covariance[312:317] / covariance[312], rtol=1e-2)
    assert near_bound.min() < -0.5 and np.sort(near_bound)[-2] > 0.5
    with pytest.raises(InputError, match="between"):
        plot.correlation(-19)


def test_the_fan_chart_shows_the_median_and_the_truth(nowcast, storm):
    series, seen = (products.point_series(field, 60, 40) for field in (nowcast, storm))
    ax = plot.fan_chart(series, seen).axes[0]
    np.testing.assert_allclose(line(ax, "median").get_ydata(), series.median("member"))
    np.testing.assert_array_equal(line(ax, "observed").get_ydata(), seen[0])


def test_charts_of_scores_pool_the_leads_by_their_pixels(nowcast, storm):
    scores = verify.score_nowcast(nowcast, storm)
    kept = (nowcast.reflectivity.notnull().all("member") & ~nowcast.from_outside).values
    votes, happened = (nowcast.reflectivity > 20).sum("member").values[kept], storm[7:].values[kept] > 20
    curve = line(plot.reliability(scores).axes[0], "over 20 dBZ")
    np.testing.assert_allclose(curve.get_ydata(), [happened[votes == k].mean() for k in range(6)])
    heights = [bar.get_height() for bar in plot.rank_histogram(scores).axes[0].patches]
    np.testing.assert_allclose(heights, 100 * scores.rank_histogram.sum("time") / scores.rank_histogram.sum())
    np.testing.assert_array_equal(line(plot.skill(scores).axes[0], "CRPS").get_ydata(), scores.crps)


def test_charts_of_pooled_scores_of_rain_are_in_its_units(nowcast, storm, refusal):
    scoring = verify.Scoring(quantity="accumulation", thresholds=(1,))
    scores = verify.score_forecasts(nowcast, storm, scoring)
    shown = [ax for ax in plot.skill(scores).axes if ax.get_visible()]
    assert (len(shown), shown[0].get_ylabel()) == (5, "error (mm)")
    single = plot.reliability(verify.score_nowcast(nowcast, storm, scoring)).axes[0]
    np.testing.assert_allclose(*(line(ax, "over 1 mm").get_ydata() for ax in (shown[3], single)))
    assert "rank_histogram" in refusal(plot.rank_histogram, scores.drop_vars("rank_histogram"))


def test_the_residuals_drawn_are_those_that_are_judged(fit):
    np.testing.assert_array_equal(fields(plot.residuals(fit))[0], verify.residuals(fit)[-1])


def test_an_animation_has_a_frame_for_each_past_scan_and_lead(nowcast, tmp_path):
    plot.animation(nowcast.isel(time=[0, 3])).save(tmp_path / "nowcast.gif", writer="pillow", dpi=20)
    with Image.open(tmp_path / "nowcast.gif") as picture:
        assert picture.n_frames == nowcast.sizes["past_time"] + 2
