"""What filling the dry pixels does to the band statistics, measured on simulated fields and undone.

A filled field jumps when a cell crosses the threshold, so it seems to have less memory and momentum
than the latent field has. Here fields like the tile's are simulated, censored as much as it is, and
filled. The map from their statistics back to those of the whole fields is applied to the tile's.
This is indirect inference, and it takes the place of sampling every dry pixel.
"""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from bayes_stcar.models.multiscale.data.censoring import Censoring
from bayes_stcar.models.multiscale.data.statistics import Bands, wetness
from bayes_stcar.models.multiscale.scales import Scales, to_pixels

_SIMULATED_PIXELS, _MOST_COPIES = 200_000, 32
_DRY_SHARES = (0.005, 0.98)  # under the first nothing is done, and over the second too little is simulated
_DOUBT_MODES, _FAINT_STRETCH = 100.0, 0.05


def corrected(
    scans: list[Bands], scales: Scales, censoring: Censoring, dry_share: float, order: int
) -> list[Bands]:
    """The statistics that each scan would have had with no pixel censored."""
    if dry_share < _DRY_SHARES[0]:
        return scans
    weights = np.array([scan.counts for scan in scans]) + 1e-6
    pooled = np.einsum("tb,tbij->bij", weights / weights.sum(0), [scan.products for scan in scans])
    fields = order + 1
    wanted = Bands(pooled[:, :fields, :fields], weights.sum(0), scans[-1].stretch)
    whole, filled = _simulate(wanted, scales, censoring, min(dry_share, _DRY_SHARES[1]))

    trust = (filled.counts / (filled.counts + _DOUBT_MODES))[:, None]
    change = _root(whole.products) @ np.linalg.inv(_root(filled.products)) - np.eye(fields)
    back = np.tile(np.eye(pooled.shape[-1]), (len(pooled), 1, 1))
    back[:, :fields, :fields] += trust[..., None] * change
    back[:, -1, -1] = back[:, 0, 0]  # growth fixed to the ground is a mean of innovations
    direction = wanted.stretch / (np.hypot(*wanted.stretch.T)[:, None] + _FAINT_STRETCH)
    turn = trust * (whole.stretch - filled.stretch)[:, :1] * direction
    return [
        replace(scan, products=back @ scan.products @ back.swapaxes(1, 2), stretch=scan.stretch + turn)
        for scan in scans
    ]


def _root(products: np.ndarray) -> np.ndarray:
    """The triangular root that builds each field from the earlier ones and its own innovation."""
    return np.linalg.cholesky(products[:, ::-1, ::-1])[:, ::-1, ::-1]


def _fields(wanted: Bands, scales: Scales, random: np.random.Generator) -> np.ndarray:
    """Gaussian fields of mean zero whose bands are expected to have the `wanted` products.

    Cosines can be stretched only along an axis, so that is where each band's stretch is turned to.
    """
    down, across = scales.wavenumbers[0][:, None] ** 2, scales.wavenumbers[1] ** 2
    ratio = np.exp(np.hypot(*wanted.stretch.T)).astype(np.float32).take(scales.band)
    size = scales.relative_sd * np.sqrt((down + across) / (down / ratio + across * ratio + np.float32(1e-12)))
    roots = _root(wanted.products * (scales.band.size / scales.counts)[:, None, None]).astype(np.float32)
    noise = random.standard_normal((roots.shape[-1], *scales.shape), np.float32)
    modes = [
        sum(row[column].take(scales.band) * noise[column] for column in range(index, len(row)))
        for index, row in enumerate(roots.transpose(1, 2, 0))
    ]
    return to_pixels(np.array(modes) * size)


def _simulate(wanted: Bands, scales: Scales, censoring: Censoring, dry_share: float) -> tuple[Bands, Bands]:
    """The statistics of simulated fields: whole, and after censoring and filling."""
    # The seed is fixed so that the same scans always give the same statistics.
    random, everywhere = np.random.default_rng(0), np.ones(scales.shape, bool)
    whole, filled = [], []
    with ThreadPoolExecutor(2) as pool:
        for _ in range(min(-(-_SIMULATED_PIXELS // everywhere.size), _MOST_COPIES)):
            fields = _fields(wanted, scales, random)
            fields += np.float32(censoring.threshold - np.quantile(fields[0], dry_share))
            filling = pool.map(censoring.fill, fields)
            whole.append(pool.submit(Bands.of, scales, fields, everywhere, everywhere))
            filled.append(
                Bands.of(scales, np.stack(list(filling)), everywhere, wetness(fields, censoring.threshold))
            )
    return _pooled([bands.result() for bands in whole]), _pooled(filled)


def _pooled(copies: list[Bands]) -> Bands:
    return Bands(
        np.mean([copy.products for copy in copies], 0),
        np.sum([copy.counts for copy in copies], 0),
        np.mean([copy.stretch for copy in copies], 0),
    )
