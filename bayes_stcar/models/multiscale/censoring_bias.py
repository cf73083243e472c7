"""What filling the dry pixels does to the band statistics, measured on simulated fields and undone.

A filled field jumps when a cell crosses the threshold, so it seems to have less memory and momentum
than the latent field has. Here fields like the tile's are simulated, censored as much as it is, and
filled. The map from their statistics back to those of the whole fields is applied to the tile's.
This is indirect inference, and it takes the place of sampling every dry pixel.
"""

from dataclasses import replace

import numpy as np
from scipy import fft

from bayes_stcar.models.multiscale.censoring import Censoring
from bayes_stcar.models.multiscale.scales import Scales
from bayes_stcar.models.multiscale.statistics import Bands, wetness
from bayes_stcar.models.multiscale.waves import Waves

_SIMULATED_PIXELS, _MOST_COPIES = 200_000, 8
_DRY_SHARES = (0.005, 0.98)  # under the first nothing is done, and over the second too little is simulated
_DOUBT_MODES = 100.0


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
    turn = trust * (whole.stretch - filled.stretch)
    return [
        replace(scan, products=back @ scan.products @ back.swapaxes(1, 2), stretch=scan.stretch + turn)
        for scan in scans
    ]


def _root(products: np.ndarray) -> np.ndarray:
    """The triangular root that builds each field from the earlier ones and its own innovation."""
    return np.linalg.cholesky(products[:, ::-1, ::-1])[:, ::-1, ::-1]


def simulate_fields(wanted: Bands, scales: Scales, random: np.random.Generator) -> np.ndarray:
    """Gaussian fields of mean zero whose bands are expected to have the `wanted` products and stretch."""
    waves, roots = Waves.around(scales, 0), _root(wanted.products).astype(np.float32)
    size = waves.car_sd * np.sqrt(waves.directional(*wanted.stretch.T.astype(np.float32)[:, waves.band]))
    noise = random.standard_normal((roots.shape[-1], *size.shape, 2), np.float32).view(np.complex64)[..., 0]
    modes = [
        sum(row[column].take(waves.band) * noise[column] for column in range(index, len(row)))
        for index, row in enumerate(roots.transpose(1, 2, 0))
    ]
    fields = fft.irfft2(np.array(modes) * (size * waves.part_sd), waves.shape, norm="ortho")
    return fields[:, : scales.shape[0], : scales.shape[1]]


def _simulate(wanted: Bands, scales: Scales, censoring: Censoring, dry_share: float) -> tuple[Bands, Bands]:
    """The statistics of simulated fields: whole, and after censoring and filling."""
    # The seed is fixed so that the same scans always give the same statistics.
    random, everywhere = np.random.default_rng(0), np.ones(scales.shape, bool)
    whole, filled = [], []
    for _ in range(min(-(-_SIMULATED_PIXELS // everywhere.size), _MOST_COPIES)):
        fields = simulate_fields(wanted, scales, random)
        fields += np.float32(censoring.threshold - np.quantile(fields[0], dry_share))
        wet = wetness(fields, censoring.threshold)
        whole.append(Bands.of(scales, fields, everywhere, everywhere))
        filled.append(
            Bands.of(scales, np.stack([censoring.fill(field) for field in fields]), everywhere, wet)
        )
    return _pooled(whole), _pooled(filled)


def _pooled(copies: list[Bands]) -> Bands:
    return Bands(
        np.mean([copy.products for copy in copies], 0),
        np.sum([copy.counts for copy in copies], 0),
        np.mean([copy.stretch for copy in copies], 0),
    )
