"""Trials of the multiscale model for `calibration.py`, on a wet grid of 48 × 48 pixels of 2 km.

Fields are simulated mode by mode, drift included, and reduced to statistics by the product's own
code. The broken likelihood counts every mode four times.
"""

import warnings
from collections.abc import Iterator

import numpy as np
import pymc as pm
import xarray as xr

from bayes_stcar.models.multiscale import Multiscale, MultiscaleModel
from bayes_stcar.models.multiscale.likelihood import PARAMETERS, coefficients, degrees_of_freedom
from bayes_stcar.models.multiscale.scales import Scales, to_pixels
from bayes_stcar.models.multiscale.statistics import TRANSITIONS, band_products
from bayes_stcar.models.nuts import Sampler
from bayes_stcar.radar.window import Window

SHAPE, PIXEL_KM, STEP_MINUTES = (48, 48), (2.0, 2.0), 5.0
SCALES = Scales(SHAPE, PIXEL_KM)


def simulate(truth: xr.Dataset, random: np.random.Generator) -> np.ndarray:
    """A scan and the two that it is conditioned on."""
    modes = np.zeros((3, *SHAPE))
    freedom = degrees_of_freedom(float(truth["innovation_drift"]))
    means = np.transpose(coefficients(truth["memory_minutes"].values, truth["momentum"].values, STEP_MINUTES))
    for band, count in enumerate(SCALES.counts):
        lags = random.multivariate_normal([0, 0], [[16, 13], [13, 16]], count)
        sd = truth["innovation_db"].values[band] * np.sqrt(freedom / random.chisquare(freedom))
        drift = (float(truth["coefficient_drift"]) * sd) ** 2 * np.linalg.inv(lags.T @ lags / count)
        latest = lags @ random.multivariate_normal(means[band], drift) + sd * random.standard_normal(count)
        modes[:, SCALES.band == band] = np.vstack([latest, lags.T]) * np.sqrt(SCALES.band.size / count)
    return to_pixels(modes * SCALES.relative_sd)


def bound_model(fields: list[np.ndarray], broken: bool) -> MultiscaleModel:
    products, counts = zip(
        *(band_products(SCALES, tile, np.ones(SHAPE, bool)) for tile in fields), strict=True
    )
    dims = ("region", "time", "scale_km")
    state = xr.Dataset(
        {
            "products": ((*dims, "left", "right"), [products]),
            "modes": (dims, np.array([counts]) * (4 if broken else 1)),
        },
        coords={"region": [0], "scale_km": SCALES.km},
    )
    window = Window(np.zeros((3, *SHAPE), np.float32), np.arange(3), STEP_MINUTES, PIXEL_KM)
    return MultiscaleModel(window, Multiscale(), np.zeros((2, *SHAPE)), state)


def trials(count: int, sampler: Sampler, seed: int, broken: bool) -> Iterator[tuple]:
    random = np.random.default_rng(seed)
    graph = bound_model([random.standard_normal((3, *SHAPE))], broken).pymc_model({})
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The effect of Potentials")
        prior = pm.sample_prior_predictive(
            count, graph, list(PARAMETERS), random_seed=seed, compile_kwargs={"mode": "FAST_COMPILE"}
        )
    for index in range(count):
        truth = prior["prior"].to_dataset().isel(chain=0, draw=index, drop=True)[list(PARAMETERS)]
        model = bound_model([simulate(truth, random) for _ in range(TRANSITIONS)], broken)
        estimate = model.estimate()
        yield truth, estimate, model.sample(estimate, {}, sampler, int(random.integers(2**31)))
