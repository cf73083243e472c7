import numpy as np
import pytest
import xarray as xr
from arviz_stats.base import array_stats
from scipy.signal import lfilter

from bayes_stcar.sampling.convergence import Convergence, rhat_and_ess


def chains(memory, seed=0, length=1001):
    return lfilter([1], [1, -memory], np.random.default_rng(seed).normal(size=(4, length)))


def judge(draws, divergences=0):
    posterior = xr.Dataset({"a": (("chain", "draw"), draws), "fixed": (("chain", "draw"), 0 * draws)})
    diverging = np.arange(draws.size).reshape(draws.shape) < divergences
    return Convergence.of(
        posterior, xr.Dataset({"diverging": (("chain", "draw"), diverging)}), ["a", "fixed"]
    )


def test_rhat_and_ess_agree_with_arviz():
    offsets = np.arange(4)[:, None]
    draws = np.stack(
        [
            *(chains(memory) for memory in (-0.3, 0, 0.6, 0.95)),
            chains(0.3) + 0.2 * offsets,
            chains(0) * (1 + offsets),
            chains(0.5).round(),
        ]
    )
    rhat, ess = rhat_and_ess(draws)
    np.testing.assert_allclose(rhat, array_stats.rhat(draws), rtol=1e-5)
    np.testing.assert_allclose(ess, array_stats.ess(draws), rtol=0.02)


def test_healthy_chains_have_no_faults():
    assert judge(chains(0.3)).faults() == []


@pytest.mark.parametrize(
    ("draws", "divergences", "fault"),
    [
        (chains(0), 3, "3 of its draws diverged"),
        (chains(0) + np.arange(4)[:, None], 0, "R-hat"),
        (chains(0.95), 0, "bulk ESS"),
        (chains(0, length=3), 0, "too few"),
        (np.ones((4, 100)), 0, "too few"),
        (np.arange(4.0)[:, None] * np.ones(100), 0, "R-hat"),
    ],
)
def test_each_failure_is_named(draws, divergences, fault):
    assert fault in "; ".join(judge(draws, divergences).faults())
