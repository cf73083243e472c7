"""Ground maps as regressors: their weights, and what they do to a forecast."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.ndimage import gaussian_filter

import bayes_stcar
from bayes_stcar import InputError, Multiscale, Sampler, plot
from bayes_stcar.fitting.fit import record_of
from bayes_stcar.models.multiscale.weighting.ground_evidence import pooled_evidence
from bayes_stcar.verify.scores.pointwise import crps

pytestmark = pytest.mark.filterwarnings("ignore::bayes_stcar.NowcastWarning")
SIZE, SHIFT, HOURS = 96, 3, 1 / 12
CALM = {"memory_32km_minutes": 100, "ground_share": 0, "innovation_32km_db": 0.5, "core_decay": 1e-3}


def hills(seed):
    """A standardised map."""
    field = gaussian_filter(np.random.default_rng(seed).standard_normal((SIZE, SIZE)), 7)
    return ((field - field.mean()) / field.std()).astype(np.float32)


HILLS = hills(0)


def flat_rain(seed):
    """Widespread rain over flat ground that moves east by `SHIFT` pixels a step."""
    options = {"size": SIZE, "velocity_kmh": (36, 0), "wet_share": 0.99, "seed": seed}
    steady = {"amount_trend": 0, "amount_scatter": 0.002}
    drawn = bayes_stcar.simulate(parameters=CALM | steady, scans=18, **options)
    scans = drawn["reflectivity"]
    return drawn.assign(reflectivity=scans.copy(data=np.fmax(scans.values, 10) + 10))  # No valley is dry.


@pytest.fixture(scope="module")
def flat():
    return flat_rain(2)


def over_hills(flat, per_hour, per_climb):
    """The scans, with the growth that the air gathers along its way."""
    gathered, added = np.zeros_like(HILLS), []
    for _ in flat["time"]:
        gathered = np.pad(gathered, ((0, 0), (SHIFT, 0)))[:, :SIZE] + per_hour * HOURS * HILLS
        added.append(gathered + per_climb * HILLS)
    return flat["reflectivity"].copy(data=flat["reflectivity"].values + added)


def fitted(flat, scans, **options):
    defaults = {"method": "mle", "seed": 1, "motion": flat[["u", "v"]], "ground": {"hills": HILLS}}
    return bayes_stcar.fit(scans[:12], **defaults | options)


def latent_per_dbz(fit):
    """The weights are in dB of the latent field, which the link stretches."""
    model = record_of(fit).model
    return stats.linregress(model.window.dbz[-1].ravel(), model.state["latent"].values[0].ravel()).slope


def error(fit, scans):
    return crps(fit.forecast(6, 24)["reflectivity"].values[:, -1], scans.values[17])[:, 6 * SHIFT :].mean()


@pytest.fixture(scope="module")
def lifted(flat):
    return over_hills(flat, 0, 2)


@pytest.fixture(scope="module")
def sampled(flat, lifted):
    return fitted(flat, lifted, method="bayes", sampler=Sampler(draws=500, chains=2))


def test_the_evidence_is_that_of_weighted_least_squares():
    random, sizes = np.random.default_rng(0), np.array([[1.0], [4.0]])
    design = random.standard_normal((2, 50, 2))
    growth = design @ [1.0, -2.0] + sizes * random.standard_normal((2, 50))
    fields = np.concatenate([growth[..., None], design], -1)
    response, root = pooled_evidence(fields.mT @ fields / 50, np.array([50.0, 50.0]))
    best = np.linalg.solve(root, response)
    errors = np.sqrt(((growth - design @ best) ** 2).mean(1))[:, None]
    rows = (design / errors[..., None]).reshape(-1, 2)
    assert_allclose(best, np.linalg.lstsq(rows, (growth / errors).ravel())[0], rtol=1e-5)
    assert_allclose(root.T @ root, rows.T @ rows / 50 / (1 / 46 + 1 / 100), rtol=1e-5)


@pytest.mark.parametrize("truth", [(0, 0), (0, 2), (3, 0), (-2, -1)])
def test_known_weights_are_recovered(flat, truth):
    fit = fitted(flat, over_hills(flat, *truth))
    state, truth = record_of(fit).model.state, np.multiply(truth, latent_per_dbz(fit))
    root = state["ground_root"].values
    found, errors = (
        np.linalg.solve(root, state["ground_response"].values),
        np.linalg.norm(np.linalg.inv(root), axis=1),
    )
    assert (abs(found - truth) < 2.5 * errors).all() and (errors < [0.8, 0.25]).all()


def test_the_right_map_helps_and_another_does_little_harm():
    def errors(flat):
        lifted = over_hills(flat, 0, 2)
        return [error(fitted(flat, lifted, ground=ground), lifted) for ground in (None, HILLS, hills(1))]

    # One small storm is too few: the gain varies by several percent between them.
    each = [errors(flat_rain(seed)) for seed in range(4)]
    alone, right, wrong = np.sum(each, 0)
    assert right < 0.95 * alone
    assert wrong < 1.02 * alone


@pytest.mark.parametrize("ground_growth", [True, False])
def test_the_pattern_stays_on_the_hills_and_counts_once(flat, lifted, ground_growth):
    model = Multiscale(ground_growth=ground_growth)
    fits = fitted(flat, lifted, model=model), fitted(flat, flat["reflectivity"], model=model, ground=None)
    hilly, plain = (fit.forecast(6, 24)["reflectivity"].values[:, -1, :, 6 * SHIFT :].mean(0) for fit in fits)
    design = [np.ones_like(plain), HILLS[:, 6 * SHIFT :], HILLS[:, : -6 * SHIFT]]
    _, in_place, drifted = np.linalg.lstsq(np.reshape(design, (3, -1)).T, (hilly - plain).ravel())[0]
    assert in_place == pytest.approx(2, abs=0.3) and abs(drifted) < 0.3


def test_a_maps_own_growth_builds_up_along_the_path_of_the_air(flat, sampled):
    def scans(weight):
        lasting = {
            "memory_minutes": 1e5,
            "ground_share": 0,
            "momentum": 0,
            "third_lag": 0,
            "core_decay": 1e-6,
        }
        given = lasting | {"ground_weight": weight, "ground_slope_weight": 0, "innovation_db": 1e-3}
        return bayes_stcar.simulate(sampled, parameters=given, scans=4, seed=1)["reflectivity"].values[-1]

    gathered = sum(np.roll(HILLS, SHIFT * back, 1) for back in range(4)) * 6 * HOURS
    line = stats.linregress(gathered[:, 12:].ravel(), (scans(6) - scans(0))[:, 12:].ravel())
    assert line.slope * latent_per_dbz(sampled) == pytest.approx(1, abs=0.15) and line.rvalue > 0.95


def test_each_member_has_the_weights_of_its_own_draw(sampled):
    record = record_of(sampled)
    model, posterior = record.model, record.posterior.isel(chain=[0], draw=[0, 0]).assign_coords(draw=[0, 1])

    def members(weights):
        found = np.empty((24, SIZE, SIZE))
        own = posterior.assign(ground_slope_weight=posterior["ground_weight"].copy(data=[np.c_[weights]]))
        model.simulator(own, 4, 1).run(
            range(24), lambda member, _, field: found.__setitem__(member, field), 1
        )
        return found.reshape(24, -1)

    climbed = (HILLS - np.roll(HILLS, 4 * SHIFT, 1)).ravel()
    with_climb = np.array([np.corrcoef(one, climbed)[0, 1] for one in members([0, 4]) - members([2, 2])])
    assert (with_climb > 0.5).sum() == (with_climb < -0.5).sum() == 12


def test_the_draws_follow_the_pymc_model(sampled):
    graph, posterior = sampled.pymc_model(), record_of(sampled).posterior
    names = ["ground_weight", "ground_slope_weight"]
    terms = [graph[name] for name in (*names, "mean_growth")]
    logp = graph.compile_fn(
        graph.logp(terms), inputs=[graph.rvs_to_values[one] for one in terms[:2]], mode="FAST_COMPILE"
    )
    draws = np.concatenate([posterior[name].values.reshape(-1, 1) for name in names], 1)
    densities = [logp(dict(zip(names, draw[:, None], strict=True))) for draw in draws[:50]]
    normal = stats.multivariate_normal(draws.mean(0), np.cov(draws.T))
    assert np.std(densities - normal.logpdf(draws[:50])) < 0.15
    assert {"ground_weight[hills]", "ground_slope_weight[hills]"} <= set(sampled.summary().index)


def test_a_prior_can_be_replaced(flat, lifted):
    priors, sampler = {"ground_slope_weight": pm.Normal.dist(-1, 0.001)}, Sampler(draws=200, chains=1)
    fit = fitted(flat, lifted, method="bayes", priors=priors, sampler=sampler)
    assert float(record_of(fit).posterior["ground_slope_weight"].mean()) == pytest.approx(-1, abs=0.01)


def test_a_saved_fit_keeps_the_maps(tmp_path, sampled):
    sampled.save(tmp_path / "fit.nc")
    ours, theirs = (fit.forecast(2, 2) for fit in (sampled, bayes_stcar.load_fit(tmp_path / "fit.nc")))
    assert_array_equal(ours["reflectivity"], theirs["reflectivity"])
    assert theirs.attrs["ground"] == "hills"


def test_maps_with_gaps_beside_a_covariate(flat, lifted):
    half = np.where(np.arange(SIZE)[:, None] < SIZE // 2, HILLS, np.nan)
    aloft = lifted[1:13].assign_coords(time=lifted["time"][:12])
    fit = fitted(flat, lifted, ground={"half": half, "other": hills(1)}, covariates={"aloft": aloft})
    found, errors = (fit.estimate[f"ground_slope_weight{part}"].values for part in ("", "_se"))
    assert (abs(found - [2 * np.nanstd(half) * latent_per_dbz(fit), 0]) < 2 * errors).all() and (
        errors < 0.4
    ).all()
    assert np.isfinite(fit.forecast(2, 2)["reflectivity"]).all()
    panel = next(ax for ax in plot.weights(fit).axes if "Ground" in ax.get_title())
    points = [bars.lines[0].get_xdata()[0] for bars in panel.containers]
    assert_allclose(
        points,
        xr.concat(
            [fit.estimate[name] for name in ("ground_weight", "ground_slope_weight")], "kind"
        ).T.values.ravel(),
    )


def test_advection_takes_no_maps(flat, lifted):
    with pytest.raises(InputError, match="cotrec"):
        fitted(flat, lifted, model="cotrec")
