import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from scipy.signal import lfilter

from bayes_stcar import Sampler
from bayes_stcar.sampling.draws import as_one_sampler, until_converged

DIMS = ("chain", "draw")


class Chains:
    """Autoregressive chains, with one divergence unless the steps are small enough."""

    def __init__(self, memory, safe_accept=0.0):
        self.memory, self.safe_accept, self.asked = memory, safe_accept, []

    def __call__(self, sampler):
        self.asked.append(sampler)
        noise = np.random.default_rng(0).normal(size=(sampler.chains, sampler.draws))
        diverging = np.zeros(noise.shape, bool)
        diverging[1, 7] = sampler.target_accept < self.safe_accept
        statistics = {name: (DIMS, np.ones(noise.shape)) for name in ("logp", "energy", "n_steps", "depth")}
        statistics |= dict.fromkeys(("diverging", "maxdepth_reached"), (DIMS, diverging))
        return xr.Dataset({"a": (DIMS, lfilter([1], [1, -self.memory], noise))}), xr.Dataset(statistics)


def test_healthy_chains_run_once():
    assert not until_converged(chains := Chains(0.2), Sampler(), ["a"]).convergence.faults()
    assert chains.asked == [Sampler()]


def test_slow_chains_run_longer_and_keep_their_shape():
    draws = until_converged(chains := Chains(0.93), Sampler(), ["a"])
    assert not draws.convergence.faults()
    assert chains.asked[-1].draws > Sampler().draws
    assert draws.posterior.sizes == draws.sample_stats.sizes == {"chain": 4, "draw": 1000}


def test_divergences_alone_bring_smaller_steps_and_no_more_draws():
    assert not until_converged(chains := Chains(0.2, 0.99), Sampler(), ["a"]).convergence.faults()
    assert [(one.target_accept, one.draws) for one in chains.asked] == [
        (0.85, 1000),
        (0.95, 1000),
        (0.99, 1000),
    ]


def test_thinning_hides_no_divergence_and_the_tries_end():
    draws = until_converged(chains := Chains(0.9999, 1.0), Sampler(), ["a"])
    assert len(chains.asked) == 4
    assert draws.convergence.divergences == 1
    assert "R-hat" in draws.convergence.cautions()[0]


def test_a_chosen_sampler_runs_as_asked():
    assert until_converged(chains := Chains(0.95), Sampler(draws=200), ["a"]).convergence.faults()
    assert chains.asked == [Sampler(draws=200)]


def test_several_samplers_have_the_worst_diagnostics_of_any():
    parts = [until_converged(chains, Sampler(tune=9), ["a"]) for chains in (Chains(0.95), Chains(0, 1.0))]
    joined = as_one_sampler(parts[0].posterior, parts)
    assert joined.convergence.divergences == 1
    assert joined.convergence.min_ess == pytest.approx(parts[0].convergence.min_ess)
    assert joined.convergence.max_rhat == pytest.approx(parts[0].convergence.max_rhat)
    assert (joined.sample_stats["energy"] == 2).all()


def test_nutpie_still_reaches_arviz_after_a_fit_has_imported_it():
    program = (
        "import sys; from bayes_stcar.runtime.nutpie_run import import_nutpie; import_nutpie();"
        "print('arviz' in sys.modules); used = sys.modules['nutpie.sample'].arviz.from_dict;"
        "import arviz; print(used is arviz.from_dict, hasattr(arviz, '__version__'))"
    )
    printed = subprocess.check_output([sys.executable, "-c", program], text=True)
    assert printed.split() == ["False", "True", "True"]
