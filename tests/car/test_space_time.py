import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import linalg, stats

from bayes_stcar.car import STCAR, Graph, process
from bayes_stcar.errors import InputError

TIMES, NODES = 4, 9
POINTS = np.indices((3, 3)).reshape(2, -1).T
GRAPHS = [Graph.from_points(POINTS, radius=1.5, decay=decay) for decay in (0.5, 1, 2, 9)]
MU, FORCING, VALUE, LOG_SIGMA = np.random.default_rng(0).standard_normal((4, TIMES, NODES))
RHO, R = np.array([0.9, -1.05, 0.3, 0.97]), np.array([0.7, -0.3])
SHARED = {"mu": MU, "forcing": FORCING, "r": R}
CASES = {
    "steady": SHARED | {"graph": GRAPHS[1], "rho": 0.8, "sigma": 0.7},
    "rho in time": SHARED | {"graph": GRAPHS[1], "rho": RHO, "sigma": np.array([1, 2, 0.5, 1.5])},
    "graphs in time": SHARED | {"graph": GRAPHS, "rho": RHO, "sigma": np.exp(0.3 * LOG_SIGMA)},
}
EACH_CASE = pytest.mark.parametrize("case", CASES.values(), ids=CASES)


@pytest.fixture(autouse=True)
def uncompiled():
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


@pytest.fixture(params=["dense", "sparse"])
def algebra(request, monkeypatch):
    monkeypatch.setattr(process, "DENSE_NODES", NODES if request.param == "dense" else 0)


def dense(graph, rho, sigma, mu, forcing, r):
    """The mean of all times together, and the matrix that makes them of independent values."""
    graphs, rho = graph if isinstance(graph, list) else [graph] * TIMES, np.broadcast_to(rho, TIMES)
    sigma = np.broadcast_to(np.transpose(sigma), (NODES, TIMES)).T
    weights = [each.weights.toarray() for each in graphs]
    b = [np.eye(NODES) - value * w / w.sum(1)[:, None] for value, w in zip(rho, weights, strict=True)]
    # The Yule-Walker equations of an AR(2) give its first two values.
    lag_one = r[0] / (1 - r[1])
    variance = 1 / (1 - r[0] * lag_one - r[1] * (r[0] * lag_one + r[1]))
    rows, inflation = [[], [lag_one], r, r], [variance, variance * (1 - lag_one**2), 1, 1]
    left, roots = np.eye(TIMES * NODES).reshape(TIMES, NODES, TIMES, NODES), []
    for t, w in enumerate(weights):
        for lag, coefficient in enumerate(rows[t], start=1):
            left[t, :, t - lag] = -coefficient * np.linalg.solve(b[t], b[t - lag])
        scale = np.diag(w.sum(1) ** -0.5)
        root = scale @ np.linalg.inv(linalg.sqrtm(np.eye(NODES) - rho[t] * scale @ w @ scale))
        roots.append(inflation[t] ** 0.5 * sigma[t][:, None] * root)
    inverse = np.linalg.inv(left.reshape(TIMES * NODES, -1))
    return mu.ravel() + inverse @ forcing.ravel(), inverse @ linalg.block_diag(*roots)


def dense_logp(case, value, times=TIMES):
    (mean, root), kept = dense(**case), slice(times * NODES)
    return stats.multivariate_normal(mean[kept], (root @ root.T)[kept, kept]).logpdf(value.ravel()[kept])


def assert_white(values):
    assert np.abs(values.mean(1)).max() < 4.5 / values.shape[1] ** 0.5
    np.testing.assert_allclose(np.cov(values), np.eye(len(values)), atol=5.5 / values.shape[1] ** 0.5)


@EACH_CASE
def test_each_time_has_its_dense_conditional_density(case, algebra):
    terms = pm.logp(STCAR.dist(**case, steps=TIMES), VALUE).eval()
    expected = [dense_logp(case, VALUE, times) for times in range(1, TIMES + 1)]
    np.testing.assert_allclose(terms.cumsum(), expected, rtol=1e-5)


@EACH_CASE
def test_the_gradient_is_the_slope_of_the_dense_density(case):
    step, random = pt.dscalar(), np.random.default_rng(1)
    towards = {name: random.standard_normal(np.shape(case[name])) for name in case if name != "graph"}

    def moved(by):
        return case | {name: by * direction + case[name] for name, direction in towards.items()}

    logp = pm.logp(STCAR.dist(**moved(step), steps=TIMES), VALUE + step).sum()
    slope = (dense_logp(moved(1e-6), VALUE + 1e-6) - dense_logp(moved(-1e-6), VALUE - 1e-6)) / 2e-6
    assert pt.grad(logp, step).eval({step: 0.0}) == pytest.approx(slope, rel=1e-5)


@EACH_CASE
def test_draws_have_the_dense_moments(case, algebra):
    draws = pm.draw(STCAR.dist(**case, steps=TIMES, size=400), random_seed=0)
    mean, root = dense(**case)
    assert_white(np.linalg.solve(root, (draws.reshape(400, -1) - mean).T))


@EACH_CASE
def test_heavy_tails(case):
    mean, root = dense(**case)
    expected = (
        stats.t(3).logpdf(np.linalg.solve(root, VALUE.ravel() - mean)).sum() - np.linalg.slogdet(root)[1]
    )
    assert pm.logp(STCAR.dist(**case, nu=3, steps=TIMES), VALUE).sum().eval() == pytest.approx(expected)
    draws = pm.draw(STCAR.dist(**case, nu=3, steps=TIMES, size=200), random_seed=0)
    white = np.linalg.solve(root, (draws.reshape(200, -1) - mean).T)
    assert stats.kstest(white.ravel(), stats.t(3).cdf).pvalue > 0.01


@EACH_CASE
def test_the_non_centred_form_is_the_same_process(case):
    with pm.Model(coords={"time": range(TIMES), "node": range(NODES)}) as model:
        field = STCAR("x", **case, centered=False, dims=("time", "node"))
    mean, root = dense(**case)
    np.testing.assert_allclose(field.eval({model["x_white"]: VALUE}).ravel(), mean + root @ VALUE.ravel())


@EACH_CASE
@pytest.mark.parametrize("known", [1, 3])
def test_a_continuation_is_the_dense_conditional(case, known, algebra):
    later = {"past": VALUE[:known], "steps": TIMES - known}
    expected = dense_logp(case, VALUE) - dense_logp(case, VALUE, known)
    assert pm.logp(STCAR.dist(**case, **later), VALUE[known:]).sum().eval() == pytest.approx(
        expected, rel=1e-5
    )
    draws = pm.draw(STCAR.dist(**case, **later, size=200), random_seed=0).reshape(200, -1)
    mean, root = dense(**case)
    whole = np.hstack([np.tile(VALUE[:known].ravel(), (200, 1)), draws])
    assert_white(np.linalg.solve(root, (whole - mean).T)[known * NODES :])


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
def test_a_missing_value_is_imputed_and_a_predictive_call_continues_the_data():
    case, data = CASES["rho in time"], VALUE.copy()
    data[-1, 2] = np.nan
    coords = {"time": range(TIMES), "node": range(NODES), "lead": [1, 2]}
    with pm.Model(coords=coords) as model:
        seen = STCAR("x", **case, observed=data, dims=("time", "node"))
        logp = model.compile_logp()({"x_unobserved": VALUE[-1, 2:3]})
        STCAR("later", GRAPHS[0], rho=0.5, r=0.5, sigma=1e-9, past=seen, dims=("lead", "node"))
        posterior = xr.Dataset(
            {"x_unobserved": (("chain", "draw", "gap"), [[[8.0]]])}, {"chain": [0], "draw": [0]}
        )
        tree = xr.DataTree.from_dict({"posterior": posterior})
        later = pm.sample_posterior_predictive(tree, var_names=["later"], progressbar=False)
    assert logp == pytest.approx(dense_logp(case, VALUE), rel=1e-5)
    expected = np.outer([0.5, 0.25], np.nan_to_num(data[-1], nan=8))
    np.testing.assert_allclose(
        later["posterior_predictive"]["later"].sel(chain=0, draw=0), expected, atol=1e-6
    )


def test_a_start_from_zero_allows_a_random_walk():
    walk = STCAR.dist(GRAPHS[0], rho=0.5, r=1.0, steps=TIMES, stationary=False)
    step = stats.multivariate_normal(cov=np.linalg.inv(GRAPHS[0].precision(0.5).toarray()))
    expected = step.logpdf(np.diff(VALUE, axis=0, prepend=0))
    np.testing.assert_allclose(pm.logp(walk, VALUE).eval(), expected, rtol=1e-5)


def test_repeated_sequences_each_have_their_density():
    case, both = CASES["rho in time"], np.stack([VALUE, MU])
    terms = pm.logp(STCAR.dist(**case, steps=TIMES, size=2), both).eval()
    np.testing.assert_allclose(terms.sum(1), [dense_logp(case, value) for value in both], rtol=1e-5)


@pytest.mark.parametrize("change", [{"rho": 1.01}, {"rho": -5.0}, {"r": [0.9, 0.4]}, {"sigma": -1.0}])
def test_impossible_parameters_have_no_density_and_no_draws(change):
    with pm.Model() as model:
        field = STCAR("x", **CASES["steady"] | change, observed=VALUE)
    with np.errstate(invalid="ignore"):
        assert model.compile_logp()({}) == -np.inf
    with pytest.raises(InputError, match=next(iter(change))):
        pm.draw(field)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"observed": None}, "number of times"),
        ({"observed": VALUE.T}, "has the shape"),
        ({"observed": VALUE[:, 1:]}, "the data must have the shape"),
        ({"rho": RHO[1:]}, "rho has the shape"),
        ({"graph": GRAPHS[1:]}, "3 graphs"),
        ({"past": VALUE[0]}, "past must have"),
        ({"mu": np.nan}, "not finite"),
        ({"centered": False}, "latent"),
    ],
)
def test_arguments_that_do_not_fit_are_refused(change, cause):
    with pm.Model(), pytest.raises(InputError, match=cause):
        STCAR("x", **CASES["steady"] | {"observed": VALUE} | change)
