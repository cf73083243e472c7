"""Trials of the multiscale model for `calibration.py`, on 48 × 48 pixels of 2 km of which some are dry.

Fields are simulated mode by mode, drift included, and censored. The product's own code fills them,
reduces them to statistics and corrects those. The stretch and the regional tendencies are drawn as
statistics, from the laws that the likelihood gives them. The broken fit takes dry pixels at face value.
"""

import warnings
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pymc as pm
import xarray as xr

from bayes_stcar.models.multiscale import Multiscale, MultiscaleModel
from bayes_stcar.models.multiscale.data.censoring import Censoring
from bayes_stcar.models.multiscale.data.censoring_bias import corrected
from bayes_stcar.models.multiscale.data.link import Link
from bayes_stcar.models.multiscale.data.state import band_state
from bayes_stcar.models.multiscale.data.statistics import LAGS, REGRESSORS, TRANSITIONS, Bands, wetness
from bayes_stcar.models.multiscale.data.tendencies import Tendencies
from bayes_stcar.models.multiscale.inference.likelihood import (
    PARAMETERS,
    STRETCH,
    coefficients,
    degrees_of_freedom,
    stretch_precision,
)
from bayes_stcar.models.multiscale.scales import Scales, to_pixels
from bayes_stcar.models.nuts import Sampler
from bayes_stcar.radar.window import Window

SHAPE, PIXEL_KM, STEP_MINUTES = (48, 48), (2.0, 2.0), 5.0
SCALES, CONSTANTS = Scales(SHAPE, PIXEL_KM), MultiscaleModel.constants
THRESHOLD_DBZ, DRY_SHARES = 10.0, (0.02, 0.1)
INNOVATION_DB = 1.4
# The drifts mix slowly, and quantiles of a short chain would make their intervals too narrow.
SAMPLER = Sampler(chains=1, tune=400, draws=1485)
PATCHES, STEPS, VECTORS = 40, 11, 4

type Values = dict[str, np.ndarray]


def regressor_products(km: float) -> np.ndarray:
    """Those of a band in ordinary rain. The fit takes them as given, so the truth does not set them."""
    correlation = np.exp(-STEP_MINUTES / (100 * (km / 32) ** 1.45))
    products = np.zeros((REGRESSORS, REGRESSORS))
    lags = abs(np.subtract.outer(range(LAGS), range(LAGS)))
    products[:LAGS, :LAGS] = INNOVATION_DB**2 / (1 - correlation**2) * correlation**lags
    products[-1, -1] = INNOVATION_DB**2 / 8
    return products


def simulate(truth: Values, random: np.random.Generator) -> np.ndarray:
    """A latent scan, its three lags and the growth that is fixed to the ground."""
    modes = np.zeros((REGRESSORS + 1, *SHAPE))
    freedom, means = (
        degrees_of_freedom(truth["innovation_drift"]),
        np.transpose(coefficients(truth, STEP_MINUTES)),
    )
    for band, count in enumerate(SCALES.counts):
        given = random.multivariate_normal(np.zeros(REGRESSORS), regressor_products(SCALES.km[band]), count)
        sd = truth["innovation_db"][band] * np.sqrt(freedom / random.chisquare(freedom))
        drift = (truth["coefficient_drift"] * sd) ** 2 * np.linalg.inv(given.T @ given / count)
        latest = given @ random.multivariate_normal(means[band], drift) + sd * random.standard_normal(count)
        modes[:, SCALES.band == band] = np.vstack([latest, given.T]) * np.sqrt(SCALES.band.size / count)
    return to_pixels(modes * SCALES.relative_sd).astype(np.float32)


def censored_bands(latent: np.ndarray, dry_share: float, broken: bool) -> list[Bands]:
    """The statistics of `latent (time, field, row, column)`, of which only the rain is seen."""
    # Successive scans have much the same share of rain, so each set is given its own level.
    scans = latent[:, :-1] + THRESHOLD_DBZ - np.quantile(latent[:, 1:2], dry_share, (2, 3), keepdims=True)
    link = Link.of(np.where(scans >= THRESHOLD_DBZ, scans, 0)[:, 0], THRESHOLD_DBZ).straightened()
    censoring = Censoring.of(np.maximum(scans[-1, :2], THRESHOLD_DBZ - 1), link, CONSTANTS.dry_depth)
    fill = (lambda scan: np.maximum(scan, THRESHOLD_DBZ - 1)) if broken else censoring.fill
    bands = []
    for fields, ground in zip(scans, latent[:, -1], strict=True):
        filled = [fill(field) for field in fields]
        tile = np.stack([*filled, fill(fields[1] + ground) - filled[1]])
        bands.append(Bands.of(SCALES, tile, np.ones(SHAPE, bool), wetness(fields, THRESHOLD_DBZ)))
    return bands if broken else corrected(bands, SCALES, censoring, dry_share, LAGS)


def tendencies(truth: Values, random: np.random.Generator) -> Tendencies:
    noise, before = 0.01, random.normal(0, 0.3, PATCHES)
    after = random.normal(truth["activity_persistence"] * before, np.sqrt(truth["unevenness"] ** 2 + noise))
    growth = random.normal(truth["amount_trend"] * STEP_MINUTES / 60, truth["amount_scatter"], STEPS)
    activity = (np.mean(one * other) for one, other in ((before, before), (before, after), (after, after)))
    motion = truth["motion_error_kmh"] ** 2 * random.chisquare(VECTORS) / VECTORS
    return Tendencies(PATCHES, *activity, noise, STEPS, growth.mean(), growth.var(), VECTORS, motion)


def bound_model(bands: list[Bands], regional: Tendencies) -> MultiscaleModel:
    state = band_state([bands], [True] * REGRESSORS, [regional]).assign_coords(region=[0], scale_km=SCALES.km)
    state = state.assign(CONSTANTS.priors.variables())
    window = Window(np.zeros((3, *SHAPE), np.float32), np.arange(3), STEP_MINUTES, PIXEL_KM)
    return MultiscaleModel(window, Multiscale(), np.zeros((2, *SHAPE)), state)


def trial_model(truth: Values, random: np.random.Generator, broken: bool) -> MultiscaleModel:
    latent = np.stack([simulate(truth, random) for _ in range(TRANSITIONS)])
    model = bound_model(
        censored_bands(latent, random.uniform(*DRY_SHARES), broken), tendencies(truth, random)
    )
    error = (stretch_precision(model.state, CONSTANTS.stretch_drift)[..., None] + 1e-9) ** -0.5
    stretch = random.normal(np.transpose([truth[name] for name in STRETCH]), error)
    return replace(model, state=model.state.assign(stretch=model.state["stretch"].copy(data=stretch)))


def trials(count: int, sampler: Sampler, seed: int, broken: bool) -> Iterator[tuple]:
    random, everywhere = np.random.default_rng(seed), np.ones(SHAPE, bool)
    any_bands = Bands.of(SCALES, random.standard_normal((REGRESSORS + 1, *SHAPE)), everywhere, everywhere)
    graph = bound_model([any_bands], Tendencies()).pymc_model({})
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The effect of Potentials")
        prior = pm.sample_prior_predictive(
            count, graph, list(PARAMETERS), random_seed=seed, compile_kwargs={"mode": "FAST_COMPILE"}
        )
    for index in range(count):
        truth: xr.Dataset = prior["prior"].to_dataset().isel(chain=0, draw=index, drop=True)[list(PARAMETERS)]
        model = trial_model({name: truth[name].values for name in PARAMETERS}, random, broken)
        estimate = model.estimate()
        yield truth, estimate, model.sample(estimate, {}, sampler, int(random.integers(2**31)))
