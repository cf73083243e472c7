import dataclasses
import warnings

import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter

import bayes_stcar
from bayes_stcar.errors import InputError, NowcastWarning
from bayes_stcar.models.base import NothingToFitError
from bayes_stcar.models.paper import Paper, PaperModel
from bayes_stcar.models.paper.data.lattice import Lattice
from bayes_stcar.radar.window import Window

SPEED = 2


def rain(shape=(90, 110), scans=7, trend=0.0):
    """Rain everywhere that moves east and changes smoothly."""
    random = np.random.default_rng(0)
    changes = 6 * gaussian_filter(random.standard_normal((scans, *shape)), (0.7, 3, 3), mode="wrap")
    level = (
        30 + 60 * gaussian_filter(random.standard_normal(shape), 5, mode="wrap") + (changes + trend).cumsum(0)
    )
    return np.stack([np.roll(scan, SPEED * time, axis=1) for time, scan in enumerate(level)]).astype(
        np.float32
    )


def prepare(dbz, pixel_km=(1.0, 1.0), speed=SPEED, **settings):
    times = np.datetime64("2020-01-01", "ns") + np.arange(len(dbz)) * np.timedelta64(5, "m")
    motion = np.zeros((2, *dbz.shape[1:]), np.float32)
    motion[1] = speed
    return PaperModel.prepare(Window(dbz, times, 5.0, pixel_km), Paper(**settings), motion)


def as_posterior(model):
    return model.estimate().expand_dims(["chain", "draw"])


def forecast(model, members=range(2), workers=1):
    fields = np.zeros((members.stop, 3, *model.window.dbz.shape[1:]), np.float32)

    def sink(member, step, field):
        fields[member, step] = field

    model.simulator(as_posterior(model), 3, seed=0).run(members, sink, workers)
    return fields


def assert_follows_the_latest_scan(model):
    moved = np.roll(model.window.dbz[-1], SPEED, axis=1)
    error = (forecast(model)[:, 0] - moved)[..., SPEED:]
    assert np.isfinite(error).all()
    assert 0 < np.abs(error).mean() < 2


@pytest.fixture(scope="module")
def model():
    return prepare(rain())


def test_the_papers_lattice():
    for km in (0.5, 1.0):
        lattice = Lattice.lay_out((480, 480), (km, km), Paper())
        assert (lattice.shape, lattice.side, lattice.spacing) == ((93, 93), (19, 19), (5, 5))


def test_lattices_on_other_grids():
    assert Lattice.lay_out((100, 100), (2.5, 2.5), Paper()).spacing == (2, 2)
    assert Lattice.lay_out((300, 600), (1.0, 0.5), Paper()).spacing == (5, 10)
    assert 15_000 < np.prod(Lattice.lay_out((4400, 3800), (1.0, 1.0), Paper()).shape) <= 20_000


def test_a_plane_returns_to_its_pixels():
    lattice = Lattice.lay_out((60, 140), (1.0, 0.5), Paper())
    plane = np.add.outer(0.3 * np.arange(60), 0.1 * np.arange(140)).astype(np.float32)
    inner = tuple(slice(axis[0], axis[-1]) for axis in lattice.axes)
    np.testing.assert_allclose(
        lattice.to_pixels(lattice.means(plane, lattice.centres))[inner], plane[inner], atol=0.03
    )


@pytest.mark.parametrize(("difference", "span"), [("one-step", 1), ("centred", 2)])
@pytest.mark.parametrize("overlap", [{}, {"overlap": "ignored"}])
def test_growth_is_the_change_of_a_tracked_array(difference, span, overlap):
    dbz = rain()
    model = prepare(dbz, difference=difference, **overlap)
    row, column = model.lattice.centres[:, model.fitted][:, -1].astype(int)

    def mean(back):
        centre, half = column - SPEED * back, model.lattice.side[0] // 2
        return dbz[-1 - back, row - half : row + half + 1, centre - half : centre + half + 1].mean()

    assert model.design.growth[-1, -1] == pytest.approx((mean(0) - mean(span)) / span, abs=1e-4)
    assert model.coords["time"][-1] == model.window.times[-span]


@pytest.mark.parametrize("weights", ["frozen", "moving"])
@pytest.mark.parametrize("difference", ["one-step", "centred"])
def test_forecasts_continue_a_decay(difference, weights):
    model = prepare(rain(trend=-1.5), difference=difference, weights=weights)
    change = sum(model.outlook(2).changes(model.estimate(), None))
    seen = np.isfinite(model.state["means"].values).all(axis=0)
    np.testing.assert_allclose(change[:, seen].mean(axis=1), [-1.5, -3], atol=0.5)


@pytest.mark.parametrize(
    ("shape", "pixel_km"), [((200, 200), (1, 1)), ((90, 110), (1, 1)), ((90, 200), (1, 0.5))]
)
def test_fitted_arrays_share_no_pixel(shape, pixel_km):
    model, used = prepare(rain(shape), pixel_km), np.zeros(shape)
    half = np.array(model.lattice.side) // 2
    for centre in model.lattice.centres[:, model.fitted].T.astype(int):
        used[tuple(map(slice, centre - half, centre + half + 1))] += 1
    assert used.max() == 1
    assert used.mean() > 0.5


def test_arrays_that_must_overlap_are_fitted_with_a_warning():
    with pytest.warns(NowcastWarning, match="overlapping ones are fitted"):
        model = prepare(rain(), array_pixels=21, spacing_pixels=5)
    assert model.stride == (1, 1)


def test_arrays_between_the_fitted_ones_continue_their_own_growth():
    model = prepare(rain((200, 200)))
    draw = model.estimate().assign(rho=lambda own: 0 * own["rho"] + 0.5, r=("lag", [0.6, -0.2]))
    growth = np.diff(model.state["means"].values[-3:], axis=0)
    seen = np.isfinite(growth).all(axis=0)
    change = sum(model.outlook(1).changes(draw, None))[0]
    np.testing.assert_allclose(change[seen], (0.6 * growth[1] - 0.2 * growth[0])[seen], atol=1e-5)


@pytest.mark.parametrize("shape", [(120, 120), (400, 400)])
def test_the_default_kernels_cover_the_rain_without_overfitting(shape):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        basis = prepare(rain(shape)).design.basis
    assert basis[:, ::3].max(axis=1).min() > 0.3
    assert 0.05 < basis.shape[1] / len(basis) < 0.15


def test_patchy_rain_gets_the_spread_that_its_growth_had():
    dbz = rain((400, 400), scans=7) + 3 * np.random.default_rng(1).standard_normal((7, 400, 400), "f4")
    dbz[:, np.arange(400) % 60 >= 20] = np.nan
    model = prepare(dbz)
    future, draw = (
        model.future(1),
        model.estimate().assign(rho=lambda own: 0 * own["rho"], r=("lag", [0.0, 0.0])),
    )
    random = np.random.default_rng(0)
    drawn = [(future.simulate(draw, random) - future.means[-1])[0, model.fitted] for _ in range(20)]
    residual = model.design.growth[-1] - model.design.basis @ draw["gamma"].values[-1].ravel()
    assert future.sigma_factor > 1.4
    assert np.std(drawn) == pytest.approx(residual.std(), rel=0.2)


def test_too_many_kernels_are_warned_of():
    with pytest.warns(NowcastWarning, match="overfit: they have 60 coefficients for 1. arrays"):
        prepare(rain(), overlap="ignored", kernels=20)


def test_the_published_model_has_the_papers_arrays_and_kernels_and_no_more():
    settings = dataclasses.asdict(Paper.as_published(scans=8))
    with pytest.warns(NowcastWarning, match="overfit"):
        model = prepare(rain((150, 150), 8), **settings | {"tracking": Paper().tracking})
    assert (model.lattice.spacing, model.lattice.side, model.span) == ((5, 5), (19, 19), 2)
    estimate = model.estimate()
    assert (estimate.sizes["kernel"], estimate.sizes["lag"], model.state["kernel_km"]) == (30, 3, 10)
    assert not model.pixels.names


def test_an_explosive_r_is_warned_of():
    speeding = rain(trend=0.08 * 1.8 ** np.arange(7)[:, None, None])
    times = np.datetime64("2020-01-01", "ns") + np.arange(7) * np.timedelta64(5, "m")
    metres = {
        dim: (dim, 1e3 * np.arange(size), {"units": "m"}) for dim, size in zip("yx", (90, 110), strict=True)
    }
    scans = xr.DataArray(speeding, {"time": times} | metres, ("time", "y", "x"), attrs={"units": "dBZ"})
    with pytest.warns(NowcastWarning, match="not stationary, so forecasts damp it"):
        fit = bayes_stcar.fit(scans, model="paper", method="mle")
    assert "not stationary" in fit.warnings[-1]
    assert not fit._model.cautions(fit._posterior.assign(r=0.1 * fit._posterior["r"]))


def test_moving_weights_follow_the_arrays():
    settings, lattice = Paper(weights="moving"), Lattice((30, 30), (1.0, 1.0), (5, 5), (19, 19))
    stretched = np.stack([2 * lattice.centres, lattice.centres])
    graphs = lattice.graphs(stretched, np.ones(9, bool), settings)
    np.testing.assert_allclose([graph.weights[0, 1] for graph in graphs], np.exp([-1, -0.5]))


def test_members_depend_only_on_the_seed_and_their_number(model):
    together = forecast(model, range(10))
    np.testing.assert_array_equal(forecast(model, range(8, 10), workers=2)[8:], together[8:])
    assert together[:, 2, :, 10:].std(axis=0).min() > 0


def test_the_stored_state_gives_the_same_members(model, tmp_path):
    model.state.to_netcdf(tmp_path / "state.nc")
    restored = dataclasses.replace(model, state=xr.load_dataset(tmp_path / "state.nc"))
    np.testing.assert_array_equal(forecast(restored), forecast(model))


def test_checks_are_labelled_alike(model):
    posterior = as_posterior(model).isel(draw=[0, 0]).assign_coords(draw=[0, 1])
    replicated, observed = model.replicate(posterior, 0)["growth"], model.observed()["growth"]
    xr.align(replicated, observed, model.log_likelihood(posterior), join="exact")
    assert 0.3 < replicated.std() / observed.std() < 3
    assert set(model.observed()) == set(model.replicate(posterior, 0))
    assert (model.residuals(posterior).count(["row", "column"]) == model.fitted.sum()).all()


def test_dry_arrays_do_not_shrink_sigma():
    wet = rain((120, 110))
    padded = np.pad(wet, ((0, 0), (0, 240), (0, 0)))
    # Unseen pixels part the two, so that the rain has no edge to change it.
    padded[:, 120:150] = np.nan
    options = {"kernels": 1, "overlap": "ignored"}
    sigma = [prepare(dbz, **options).estimate()["sigma"].values.mean() for dbz in (wet, padded)]
    assert sigma[1] == pytest.approx(sigma[0], rel=0.05)
    assert prepare(padded, wet_dbz=-1, **options).estimate()["sigma"].mean() < 0.75 * sigma[0]


@pytest.mark.filterwarnings("ignore::bayes_stcar.errors.NowcastWarning")
@pytest.mark.parametrize("value", [np.nan, 0.0])
@pytest.mark.parametrize("scan", [0, 3, 5])
def test_a_blank_or_dry_scan_is_not_growth(scan, value):
    dbz = rain()
    dbz[scan] = value
    model = prepare(dbz)
    assert np.abs(model.design.growth).max() < 2
    assert_follows_the_latest_scan(model)


@pytest.mark.parametrize("overlap", ["thinned", "ignored"])
def test_a_radar_dropping_out_costs_only_its_arrays(overlap):
    dbz = rain((150, 170))
    model = prepare(dbz, overlap=overlap)
    dbz[4, :50] = np.nan
    partial = prepare(dbz, overlap=overlap)
    assert len(partial.design.growth) == 6
    assert 0.4 < partial.fitted.sum() / model.fitted.sum() < 0.8
    assert_follows_the_latest_scan(partial)


@pytest.mark.parametrize("difference", ["one-step", "centred"])
def test_three_scans_lower_the_order(difference):
    with pytest.warns(NowcastWarning) as caught:
        model = prepare(rain(scans=3), difference=difference)
    assert "order 1" in str(caught[-1].message)
    assert model.estimate().sizes["lag"] == model.span == 1
    assert_follows_the_latest_scan(model)


@pytest.mark.parametrize(
    ("shape", "pixel_km"), [((24, 30), (1, 1)), ((60, 60), (2.5, 2.5)), ((60, 120), (1, 0.5))]
)
def test_other_grids(shape, pixel_km):
    assert_follows_the_latest_scan(prepare(rain(shape), pixel_km))


def _one_wet_pixel():
    dbz = np.zeros((7, 90, 90), np.float32)
    dbz[:, 40, 40] = 45
    return dbz


@pytest.mark.parametrize(
    ("dbz", "cause"),
    [
        (0 * rain(), "no array is wet"),
        (_one_wet_pixel(), "no array is wet"),
        (rain() * (np.arange(7) == 6)[:, None, None], "stay wet"),
        (0 * rain() + 30, "same everywhere"),
        (rain((2, 40)), "fits on the grid"),
        (rain((5, 5)), "stay wet"),
    ],
)
def test_nothing_to_fit(dbz, cause):
    with pytest.raises(NothingToFitError, match=cause):
        prepare(dbz, speed=0)


@pytest.mark.parametrize(
    "settings",
    [
        {"order": 0},
        {"order": 6},
        {"kernels": 2.5},
        {"neighbour_radius": 1},
        {"weight_km": np.nan},
        {"weights": "fixed"},
        {"array_pixels": 18},
        {"overlap": "none"},
        {"pixel_level": "yes"},
        {"motion_error_kmh": -1},
    ],
)
def test_impossible_settings_are_refused(settings):
    with pytest.raises(InputError, match=next(iter(settings))):
        Paper(**settings)
