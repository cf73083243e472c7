"""What predictive checks compare: the data, summaries of them, their replicates and the log-likelihood."""

from typing import Any

import numpy as np
import xarray as xr

from bayes_stcar.models.paper.data import pixels as pixel_parts
from bayes_stcar.models.paper.data.pixels import DETAIL, Pixels
from bayes_stcar.models.paper.data.statistics import Design, Statistics
from bayes_stcar.models.paper.labels import parameters_of

_SAMPLE = ("chain", "draw")


def observed(design: Design, pixels: Pixels) -> xr.Dataset:
    """The growth with its summaries, and the detail of the pixels."""
    return _summaries(design, design.growth, pixels.detail.after if pixels.detail else None, ())


def replicate(design: Design, pixels: Pixels, draws: xr.Dataset, seed: int) -> xr.Dataset:
    """`observed` for each draw. The growth is a whole new sequence, each field from the replicates before."""
    random, parameters = np.random.default_rng(seed), parameters_of(draws)
    growth = np.empty((*parameters.rho.shape, len(design.basis)), np.float32)
    for index in np.ndindex(growth.shape[:2]):
        growth[index] = parameters[index].replicate(design, random)
    detail = None
    if pixels.detail:
        memory, sigma = (draws[name].transpose(*_SAMPLE).values for name in DETAIL)
        detail = pixels.detail.replicate(memory, sigma, random)
    return _summaries(design, growth, detail, _SAMPLE)


def log_likelihood(stats: Statistics, pixels: Pixels, draws: xr.Dataset) -> xr.Dataset:
    """That of each growth field, and that of all the pixels."""
    terms: dict[str, Any] = {"growth": ((*_SAMPLE, "time"), parameters_of(draws).log_likelihood(stats))}
    if values := {name: draws[name].transpose(*_SAMPLE).values for name in pixels.names}:
        terms["pixels"] = (_SAMPLE, pixel_parts.log_likelihood(pixels.moments(), values))
    return xr.Dataset(terms)


def _summaries(
    design: Design, growth: np.ndarray, detail: np.ndarray | None, leading: tuple[str, ...]
) -> xr.Dataset:
    # With ρ near 1, each replicate is offset as a whole. Pooled over fields, those offsets would
    # pass for spread, so the summaries are of each field about its own mean.
    anomaly = growth - growth.mean(-1, keepdims=True)
    first, second = design.graphs[-1].weights.nonzero()
    spread = anomaly.std(-1)
    by_field, by_array = (*leading, "time"), (*leading, "time", "array")
    variables = {
        "growth": (by_array, growth),
        "growth_anomaly": (by_array, anomaly),
        "growth_spread": (by_field, spread),
        "growth_roughness": (by_field, np.abs(growth[..., first] - growth[..., second]).mean(-1)),
    }
    if detail is not None:
        variables["detail"] = ((*leading, "pixel"), detail)
    return xr.Dataset(variables).astype(np.float32)
