import numpy as np
import pymc as pm
import pytensor
import pytest
from pymc.model_graph import ModelGraph
from scipy import optimize
from scipy.stats import gamma as gamma_law
from scipy.stats import multivariate_normal, norm

from bayes_stcar.errors import InputError
from bayes_stcar.models.paper.data.detail import Detail
from bayes_stcar.models.paper.data.pixels import Pixels
from bayes_stcar.models.paper.hierarchy import build_model
from bayes_stcar.models.paper.inference.collapsed import build_collapsed_model, sample_posterior
from bayes_stcar.models.paper.inference.density import pack
from bayes_stcar.models.paper.inference.estimators import maximise_jointly, two_step
from bayes_stcar.sampling.nuts import Sampler

UNCOMPILED = "FAST_COMPILE"
# Moving weights use every term of the density.
MOVING = pytest.mark.parametrize("small", ["moving"], indirect=True)

PIXELS = Pixels(Detail(*np.random.default_rng(0).uniform(1, 3, (3, 20))), (4.0, 6.0))


def readable(data, priors=None, pixels=None):
    coords = data.coords | {"array": range(len(data.design.basis))}
    return build_model(data.design, data.stats, pixels or Pixels(), coords, priors or {})


def collapsed(data, fields, order, pixels=None):
    pixels = pixels or Pixels()
    values = {"statistics": pack(data.stats, fields), "moments": pixels.moments()}
    return build_collapsed_model(values, {}, order, pixels.names)


def estimate_of(data):
    return two_step(data.design, data.stats, data.coords)


def flat_functions(model, *outputs):
    """A random point, and `outputs` with the logp and its gradient as a function of it."""
    shapes = [value.shape for value in model.initial_point().values()]
    graphs = [model.logp(), model.dlogp()]
    for output in outputs:
        observed = output in model.observed_RVs
        graphs += model.logp([output], sum=False) if observed else model.replace_rvs_by_values([output])
    function = pytensor.function(model.value_vars, graphs, mode=UNCOMPILED, on_unused_input="ignore")
    edges = np.cumsum([np.prod(shape, dtype=int) for shape in shapes])

    def evaluate(point):
        return function(
            *(part.reshape(shape) for part, shape in zip(np.split(point, edges[:-1]), shapes, strict=True))
        )

    return np.random.default_rng(0).uniform(-0.7, 0.7, edges[-1]), evaluate


def check_gradient(point, evaluate):
    gradient = evaluate(point)[1]
    for direction in np.random.default_rng(1).standard_normal((3, len(point))):
        slope = (evaluate(point + 1e-5 * direction)[0] - evaluate(point - 1e-5 * direction)[0]) / 2e-5
        assert gradient @ direction == pytest.approx(slope, rel=1e-6)


@pytest.fixture(autouse=True)
def uncompiled(request):
    """Graphs that are evaluated a few times run without compiling."""
    if "sampled" in request.node.name:
        yield
    else:
        with pytensor.config.change_flags(mode=UNCOMPILED):
            yield


def test_irwgls_agrees_with_a_direct_optimiser(small, dense):
    design, found = small.design, estimate_of(small).isel(time=3)
    graph, field = design.graphs[3], design.growth[3]

    def cost(point):
        covariance = point[1] ** 2 * dense.covariance(graph, point[0])
        return -multivariate_normal(design.basis @ point[2:], covariance).logpdf(field)

    bounds = [(0.99 * graph.rho_interval[0], 0.999), (0.1, 50)] + [(None, None)] * 6
    best = optimize.minimize(cost, np.r_[0, 1, np.zeros(6)], bounds=bounds, options={"ftol": 1e-14})
    assert found["converged"]
    assert found["log_likelihood"] == pytest.approx(-best.fun, abs=1e-3)
    np.testing.assert_allclose(
        np.r_[found["rho"], found["sigma"], found["gamma"].values.ravel()], best.x, atol=5e-3
    )

    hessian = optimize.approx_fprime(best.x, lambda at: optimize.approx_fprime(at, cost, 1e-4), 1e-4)
    errors = np.r_[found["rho_se"], found["sigma_se"], found["gamma_se"].values.ravel()]
    np.testing.assert_allclose(errors, np.sqrt(np.diag(np.linalg.inv(hessian))), rtol=0.1)


def test_r_is_the_weighted_regression(small):
    design, estimate = small.design, estimate_of(small)
    rows = np.vstack(
        [
            (np.sqrt(design.graphs[t].degree) / estimate["sigma"].values[t] * design.growth[t - 3 : t + 1]).T
            for t in (3, 4)
        ]
    )
    np.testing.assert_allclose(estimate["r"], np.linalg.lstsq(rows[:, 2::-1], rows[:, 3])[0])


def test_point_estimates_recover_simulated_parameters(large, dense):
    estimate, truth = estimate_of(large), large.truth
    for name in ("rho", "r"):
        assert np.all(np.abs(estimate[name] - truth[name]) < 4 * estimate[f"{name}_se"])
        assert np.all(estimate[f"{name}_se"] < 0.25)
    # A field alone shows the stationary variance, not the innovation's.
    stationary = truth["sigma"] * np.sqrt(dense.predictor(truth["r"], 0)[1])
    np.testing.assert_allclose(estimate["sigma"], stationary, rtol=0.12)
    joint = maximise_jointly(large.stats, estimate)
    np.testing.assert_allclose(joint["sigma"], truth["sigma"], rtol=0.12)
    np.testing.assert_allclose(joint["r"], truth["r"], atol=0.07)
    np.testing.assert_allclose(joint["rho"], truth["rho"], atol=0.3)


@MOVING
def test_model_density_and_gradient(small, dense):
    model = readable(small)
    point, evaluate = flat_functions(
        model, *(model[name] for name in ("growth", "rho", "sigma", "r", "gamma"))
    )
    _, _, density, rho, sigma, r, gamma = evaluate(point)
    expected = dense.log_likelihood(small.design, rho=rho, sigma=sigma, r=r, gamma=gamma.reshape(5, 6))
    np.testing.assert_allclose(density, expected, rtol=1e-4)
    check_gradient(point, evaluate)


@MOVING
def test_marginal_density_and_gradient_with_spare_parameters(small, dense):
    design, model = small.design, collapsed(small, 6, 4)
    names = ("growth", "rho", "sigma", "r_partial", "gamma_scale")
    point, evaluate = flat_functions(model, *(model[name] for name in names))
    _, _, density, rho, sigma, partial, scale = evaluate(point)
    r, expected = np.empty(0), 0.0
    for value in partial[:3]:
        r = np.r_[r - value * r[::-1], value]
    for time, graph in enumerate(design.graphs):
        mean, covariance = dense.conditional(design, design.growth, time, rho, sigma, r, np.zeros((5, 6)))
        prior = np.linalg.inv(design.basis.T @ np.diag(graph.degree) @ design.basis) * graph.degree.sum() / 6
        covariance += scale**2 * dense.predictor(r, time)[1] * design.basis @ prior @ design.basis.T
        expected += multivariate_normal(mean, covariance).logpdf(design.growth[time])
    assert density == pytest.approx(expected, rel=1e-4)
    check_gradient(point, evaluate)


def test_the_readable_model_with_gamma_integrated_out_is_the_collapsed_one(small):
    full, fast = readable(small, pixels=PIXELS), collapsed(small, 5, 3, PIXELS)
    name, gaps = "gamma_innovation_whitened__", []
    full_logp, fast_logp, slope = (
        full.compile_logp(),
        fast.compile_logp(),
        full.compile_dlogp([full["gamma_innovation"]]),
    )
    random, start = np.random.default_rng(0), fast.initial_point()
    for _ in range(4):
        point = {key: random.uniform(-1, 1, value.shape) for key, value in start.items()}
        at = [point | {name: np.full((5, 6), value)} for value in (0.0, 1.0)]
        # The density is a Gaussian in each innovation, so its slope at two points gives its integral.
        score, curvature = slope(at[0]), slope(at[0]) - slope(at[1])
        integral = full_logp(at[0]) + np.sum(score**2 / curvature + np.log(2 * np.pi / curvature)) / 2
        gaps.append(integral - fast_logp(point))
    # The collapsed form leaves out the pixels' terms that hold no parameter.
    constant = gamma_law(2, scale=1 / 2).logpdf(6.0) + 12 - np.log(PIXELS.detail.size).sum()
    np.testing.assert_allclose(gaps, constant, atol=0.02)


@MOVING
def test_draws_of_growth_follow_the_dense_conditionals(small, dense):
    truth = small.truth | {"gamma": small.truth["gamma"].reshape(5, 2, 3)}
    draws = pm.draw(pm.do(readable(small), truth)["growth"], 100, random_seed=0)
    for time in range(5):
        laws = [dense.conditional(small.design, growth, time, **small.truth) for growth in draws]
        errors = draws[:, time] - [mean for mean, _ in laws]
        white = np.linalg.solve(np.linalg.cholesky(laws[0][1]), errors.T)
        assert np.abs(white.mean(1)).max() < 4 / 100**0.5
        assert white.var() == pytest.approx(1, abs=0.08)


@MOVING
def test_the_graph_is_the_hierarchy(small):
    parents = ModelGraph(model := readable(small, pixels=PIXELS)).make_compute_graph()
    data = {variable.name for variable in model.data_vars}
    assert {name: set(own) - data for name, own in parents.items() if own} == {
        "rho_logit": {"rho_logit_mean", "rho_logit_sd"},
        "rho": {"rho_logit"},
        "one_minus_rho": {"rho"},
        "sigma_log": {"sigma_median", "sigma_log_sd"},
        "sigma": {"sigma_log"},
        "r": {"r_partial"},
        "gamma_innovation": {"gamma_scale", "r"},
        "gamma": {"gamma_innovation", "r"},
        "growth": {"gamma", "rho", "sigma", "r"},
        "detail": {"pixel_memory", "pixel_sigma"},
        "motion_variance": {"motion_error_kmh"},
    }
    assert {name for name, own in parents.items() if data & set(own)} == {"gamma", "growth"}
    assert "STCAR" in str(model["growth"].owner.op)
    assert not model.potentials


def test_sampled_posterior_recovers_simulated_parameters(large):
    sampler = Sampler(draws=300, tune=300, chains=2)
    posterior, sample_stats = sample_posterior(
        large.stats, Pixels(), large.coords, estimate_of(large), {}, sampler, 0
    )
    assert not sample_stats["diverging"].any()
    for name, widest in {"rho": 0.15, "sigma": 0.05, "r": 0.03, "gamma": 2.0}.items():
        draws = posterior[name]
        mean, sd = (
            value.values.ravel() for value in (draws.mean(["chain", "draw"]), draws.std(["chain", "draw"]))
        )
        assert np.all(np.abs(mean - large.truth[name].ravel()) < 4 * sd), name
        assert np.all(sd < widest), name


@MOVING
def test_a_prior_for_r_replaces_the_stationary_one(small):
    model = readable(small, {"r": pm.Normal.dist(0, 0.2)})
    point = model.initial_point()
    assert "r_partial" not in model.named_vars
    assert model.compile_logp([model["r"]])(point) == pytest.approx(3 * norm(0, 0.2).logpdf(0))
    logp = model.compile_logp()
    assert np.isfinite(logp(point))
    with np.errstate(all="ignore"):
        assert logp(point | {"r": np.array([0.9, 0.4, 0.0])}) == -np.inf


@pytest.mark.parametrize(("names", "cause"), [(["tau"], "no prior is named"), (["r", "r_partial"], "one of")])
def test_impossible_priors_are_refused(small, names, cause):
    with pytest.raises(InputError, match=cause):
        readable(small, {name: pm.Normal.dist() for name in names})
