"""Where a simulation with no scans starts: fields from the autoregression's stationary law."""

import numpy as np

from bayes_stcar.models.multiscale.data.link import Link
from bayes_stcar.models.multiscale.forecast.dynamics import Values, by_level, stationary_sd
from bayes_stcar.models.multiscale.forecast.waves import Waves, restore, transform
from bayes_stcar.models.multiscale.inference.likelihood import STRETCH
from bayes_stcar.models.multiscale.scales import Scales

# The priors allow fields far stronger than any weather, so the link levels off.
_LINEAR_DBZ, _STRONGEST_DBZ, _STRONGEST_LATENT = 65.0, 80.0, 140.0


def stationary_start(
    scales: Scales,
    values: Values,
    step_minutes: float,
    threshold: float,
    wet_share: float,
    random: np.random.Generator,
) -> tuple[np.ndarray, Link]:
    """Return three successive latent fields, latest first, and a link that leaves ordinary dBZ as it is.

    The level is set so that `wet_share` of the latest field is over the threshold.
    """
    waves, smooth = Waves.around(scales), by_level(scales, values)
    size = waves.by_level(stationary_sd(scales, values, step_minutes))
    size *= np.sqrt(waves.directional(*(scales.interpolate(values[name]) for name in STRETCH)))
    size[0, 0] = 0
    first, second, third = (transform(random.standard_normal(waves.shape, np.float32)) for _ in range(3))
    kept, momentum = waves.by_level(np.exp(-step_minutes / smooth["memory_minutes"])), smooth["momentum"]
    momentum, renewed = waves.by_level(momentum), np.sqrt(1 - kept**2)
    second = kept * first + renewed * second
    third = kept * (1 + momentum) * second - momentum * first + renewed * np.sqrt(1 - momentum**2) * third
    tile = tuple(map(slice, scales.shape))
    lags = np.stack([restore(size * modes)[tile] for modes in (third, second, first)])
    lags += threshold - np.quantile(lags[0], 1 - wet_share)
    latent, dbz = (np.array([threshold, _LINEAR_DBZ, top]) for top in (_STRONGEST_LATENT, _STRONGEST_DBZ))
    return lags, Link(latent, dbz, float(lags[0].mean()), float(lags[0].std()))
