import itertools

import numpy as np
import pyproj
import pytest
import shapely
import xarray as xr
from matplotlib.colors import to_hex

from bayes_stcar import plot, products
from bayes_stcar.errors import NowcastWarning
from bayes_stcar.plot.colour_scales import arrival_scale, scale_of
from bayes_stcar.plot.mapping.map_frame import MapFrame
from bayes_stcar.plot.mapping.outlines import outlines
from bayes_stcar.products import Place, Products

LAEA = pyproj.Proj("+proj=laea +lat_0=60.2 +lon_0=25 +ellps=WGS84")


def panels(figure):
    return {ax.get_title().replace("\n", " "): ax for ax in figure.axes if ax.images}


def field(ax):
    return ax.images[0].get_array().filled(np.nan)


def drawn(ax, kind):
    return next(patch.get_path().vertices for patch in ax.patches if patch.get_gid() == kind)


def in_degrees(west, south, east, north):
    axes = {"x": np.linspace(west, east, 50), "y": np.linspace(north, south, 50)}
    units = {"x": "degrees_east", "y": "degrees_north"}
    return MapFrame.of(xr.Dataset(coords={n: (n, axes[n], {"units": units[n]}) for n in "xy"}))


def test_ticks_stand_where_their_meridian_and_parallel_meet_the_edge(helsinki_scans):
    ax = plot.scans(helsinki_scans, count=1).axes[0]
    across = {t.get_text(): t.get_position()[0] for t in ax.get_xticklabels()}
    down = {t.get_text(): t.get_position()[1] for t in ax.get_yticklabels()}
    assert LAEA(1000 * across["24.5°E"], -32_000, inverse=True)[0] == pytest.approx(24.5, abs=1e-3)
    assert LAEA(-40_000, 1000 * down["60.4°N"], inverse=True)[1] == pytest.approx(60.4, abs=1e-3)


def test_the_coast_passes_the_harbour_and_keeps_out_of_the_interior(helsinki_scans):
    figure = plot.scans(helsinki_scans, count=1)
    coast = shapely.multipoints(drawn(figure.axes[0], "coasts"))
    harbour, inland = (shapely.Point(np.divide(LAEA(*at), 1000)) for at in ((24.96, 60.16), (24.7, 60.45)))
    assert coast.distance(harbour) < 3 and coast.distance(inland) > 20
    assert "GSHHG" in figure.get_supxlabel()


def test_a_border_passes_basel():
    borders = shapely.union_all(outlines(in_degrees(6, 46, 10, 49))["borders"])
    assert borders.distance(shapely.Point(7.59, 47.59)) < 0.04


@pytest.mark.parametrize("turn", [0, -360])
def test_coasts_go_on_across_the_date_line_with_no_cut_along_it(turn):
    coasts = outlines(in_degrees(170 + turn, 62, 190 + turn, 72))["coasts"]
    x = shapely.get_coordinates(coasts)[:, 0] - turn
    assert x.min() < 172 and x.max() > 188
    along = shapely.intersection(coasts, shapely.box(179.999 + turn, 60, 180.001 + turn, 75))
    assert shapely.length(along).max() < 0.1


def test_open_sea_has_no_outlines():
    assert not any(map(len, outlines(in_degrees(-140, -45, -135, -40)).values()))


def test_places_are_drawn_where_they_are_and_names_stay_text(helsinki, places):
    figure = plot.probability(helsinki, lead_minutes=[10], places=places)
    figure.draw_without_rendering()
    ax = figure.axes[0]
    np.testing.assert_allclose(ax.lines[0].get_xydata(), [np.divide(LAEA(25.2, 60.3), 1000)], atol=1e-3)
    corner = np.divide(LAEA(24.7, 60.1), 1000)
    assert np.hypot(*(drawn(ax, "places") - corner).T).min() < 1e-3
    assert [text.get_text()[:13] for text in ax.texts] == [place.name[:13] for place in places]


def test_crowded_names_give_way_and_a_place_off_the_map_is_named(helsinki):
    crowd = [Place(f"Gauge number {n}", shapely.Point(25 + n / 500, 60.2)) for n in range(20)]
    with pytest.warns(NowcastWarning, match="Oulu"):
        figure = plot.probability(
            helsinki, lead_minutes=[10], places=[*crowd, Place("Oulu", shapely.Point(25, 65))]
        )
    figure.draw_without_rendering()
    boxes = [text.get_window_extent() for text in figure.axes[0].texts]
    assert boxes and not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
    assert f"No room to name {20 - len(boxes)} of the 20" in figure.get_supxlabel()


def test_places_need_a_projection(quick_fit, places, refusal):
    assert "no map projection" in refusal(plot.overview, quick_fit.forecast(1, 2), places=places)


def test_each_product_gets_a_map_in_its_own_units(helsinki):
    recipe = Products(quantity="accumulation", thresholds=(1,), quantiles=(0.5,), mean=True, arrival=(2,))
    made = products.make_products(helsinki, recipe)
    figure = plot.maps(made)
    shown, last = panels(figure), made.isel(time=-1).squeeze()
    for title, name in {
        "Median total": "accumulation_quantile",
        "Mean total": "accumulation_mean",
        "Chance of over 1 mm": "exceedance_probability",
        "Chance of passing 2 mm by then": "arrival_probability",
    }.items():
        np.testing.assert_array_equal(field(shown[title]), last[name])
    image, minutes = shown["Arrival of 2 mm, median"].images[0], last["arrival_time_quantile"].values
    is_white = (image.to_rgba(image.get_array()) == 1).all(axis=-1)
    np.testing.assert_array_equal(is_white, np.isinf(minutes))
    assert 0 < is_white.mean() < 1
    labels = {ax.get_ylabel() for ax in figure.axes}
    assert {"accumulation (mm)", "chance (%)", "arrival after the issue time (min)"} <= labels
    assert "totals since 12:30 UTC" in figure.get_suptitle()


def test_one_product_is_drawn_at_several_leads_and_a_window_is_named(helsinki):
    chance = products.exceedance_probability(products.accumulation(helsinki, window_minutes=10), 1)
    figure = plot.maps(chance, lead_minutes=[10, 20])
    assert figure.get_suptitle().startswith("Chance of over 1 mm in 10 min\n")
    np.testing.assert_array_equal(field(panels(figure)["12:50 UTC (+20 min)"]), chance[-1])
    np.testing.assert_array_equal(field(plot.maps(chance[0]).axes[0]), chance[0])


def test_the_truth_is_drawn_in_the_quantity_of_the_forecast(helsinki, helsinki_scans):
    rate = (10 ** (helsinki_scans[-1] / 10) / 200) ** (1 / 1.6) * (helsinki_scans[-1] > 0)
    shown = panels(plot.overview(helsinki, helsinki_scans, quantity="rain_rate", lead_minutes=[20]))
    np.testing.assert_allclose(field(shown["Observed"]), rate, rtol=1e-4)
    # A truth that is the first member must have that member's total.
    truth = helsinki.reflectivity.isel(member=0, drop=True).drop_vars("forecast_reference_time")
    shown = panels(plot.overview(helsinki, truth, quantity="accumulation", lead_minutes=[20]))
    np.testing.assert_allclose(field(shown["Observed"]), field(shown["Total of member 0"]), atol=1e-4)


def test_a_figure_given_the_wrong_thing_says_so(helsinki, refusal):
    assert "not of an ensemble" in refusal(plot.maps, helsinki)
    assert "plot.maps" in refusal(plot.overview, products.make_products(helsinki))
    assert "not str" in refusal(plot.overview, "nowcast.nc")


def test_values_on_a_level_fall_into_the_class_that_the_legend_gives():
    chances = np.float32([np.nan, 0, 0.05, 0.1, 0.7, 1])
    assert scale_of("%").classes(chances).tolist() == [0, 1, 2, 3, 9, 11]
    assert arrival_scale(60).classes(np.float32([-1, 5, 10, 15, 60])).tolist() == [1, 2, 2, 3, 7]


@pytest.mark.parametrize("scale", ["%", "mm", "mm/h", "dBZ", None])
def test_figures_and_the_page_give_a_value_the_same_colour(scale):
    scale = scale_of(scale) if scale else arrival_scale(45)
    values = np.float32([-1, *scale.levels[1:], *np.add(scale.levels[:-1], 0.004)])
    palette, style = ["", "#ffffff", *scale.colours], scale.style
    in_figure = [to_hex(colour) for colour in style["cmap"](style["norm"](values))]
    assert in_figure == [palette[code] for code in scale.classes(values)]


def frames(film):
    figure = film._fig
    for step in film.new_frame_seq():
        film._draw_frame(step)
        yield figure
    film._draw_was_started = True


def test_an_animation_runs_from_the_scans_into_the_forecast(helsinki):
    seen = [(f.get_suptitle().split("\n")[0], field(f.axes[0])) for f in frames(plot.animation(helsinki))]
    assert [title for title, _ in seen[5:7]] == [
        "Observed at 12:30 UTC (+0 min)",
        "Forecast for 12:35 UTC (+5 min)",
    ]
    wanted = np.r_[helsinki.past_reflectivity.values, helsinki.reflectivity.values[0]]
    np.testing.assert_array_equal([shown for _, shown in seen], wanted)


def test_observed_scans_are_the_past_of_products(helsinki, helsinki_scans):
    totals = products.make_products(helsinki, Products(quantity="accumulation", mean=True))
    titles = [
        [ax.get_title() for ax in f.axes[:2]] for f in frames(plot.animation(totals, helsinki_scans[4:7]))
    ]
    assert titles[:3] == [["Observed", "Starts at the issue time"]] * 3
    assert titles[3:] == [["Last scan, at 12:30 UTC", "Mean total"]] * 4


@pytest.mark.parametrize(("rows", "columns"), [(64, 64), (20, 80), (64, 24)])
@pytest.mark.parametrize("quantity", [None, "accumulation"])
def test_no_title_of_an_animation_touches_another(helsinki, rows, columns, quantity):
    part = helsinki.isel(y=slice(rows), x=slice(columns), time=[0], past_time=[-1])
    for figure in frames(plot.animation(part, quantity=quantity)):
        figure.draw_without_rendering()
        texts = [*figure.texts, *(ax.title for ax in figure.axes if ax.images)]
        boxes = [text.get_window_extent() for text in texts]
        assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
        assert all(figure.bbox.contains(*corner) for box in boxes for corner in box.corners())


def test_each_place_gets_a_fan_chart(helsinki, places, refusal):
    series = products.place_series(products.rain_rate(helsinki), places)
    figure = plot.fan_chart(series)
    figure.draw_without_rendering()
    for ax, place in zip(figure.axes, places, strict=True):
        median = next(line for line in ax.lines if line.get_label() == "median")
        np.testing.assert_allclose(
            median.get_ydata(), series.sel(place=place.name).median("member"), rtol=1e-5
        )
    assert ".html" in refusal(plot.fan_chart, series.isel(place=[0] * 25))
