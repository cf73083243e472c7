"""The link between dBZ and a latent field that is Gaussian, and goes on under the dry areas."""

from dataclasses import dataclass
from typing import Self

import cv2
import numpy as np
import xarray as xr
from scipy.special import ndtri

from bayes_stcar.models.multiscale.constants import SPECK_DB, SPECK_PIXELS

_HIGHEST_DETECTION_DBZ = 15.0
_FEWEST_PIXELS = 20
_HEADROOM_DB, _MOST_OVER_LATEST_DB = 3.0, 9.5
_SCORES = np.linspace(0, 10, 101)  # standard deviations above the weakest echo
_SAMPLED_PIXELS = 2_000_000
_ENTRIES_PER_DB = 8
# Where few pixels lie between two common values, a freer link would let a little noise jump the gap.
_KNOT_DB, _STEEPEST, _FLATTEST = 2.0, 3.0, 0.2


def censoring_threshold(dbz: np.ndarray, threshold_dbz: float) -> float:
    """The given threshold, or the product's detection limit if that is a little higher."""
    weakest = min(float(np.min(scan, where=scan >= threshold_dbz, initial=np.inf)) for scan in dbz[-3:])
    return max(threshold_dbz, min(weakest - 0.25, _HIGHEST_DETECTION_DBZ))


def _toward_prior(scans: np.ndarray, threshold_dbz: float) -> np.ndarray:
    """The scans, with weaker echoes if so few lie in solid patches that they may all be specks of clutter."""
    square = np.ones((3, 3), np.uint8)
    patches = (
        cv2.morphologyEx((scan >= threshold_dbz).astype(np.uint8), cv2.MORPH_OPEN, square) for scan in scans
    )
    doubt = SPECK_PIXELS**2 / (SPECK_PIXELS**2 + max(map(cv2.countNonZero, patches)) ** 2)
    if doubt < 0.01:
        return scans
    rise = np.maximum(scans - threshold_dbz, 0)
    return scans - doubt * (1 - SPECK_DB / max(np.nanmax(rise), SPECK_DB)) * rise


@dataclass(frozen=True)
class Link:
    """An increasing map from the latent field to dBZ. Both are in dB, and they meet at the threshold.

    Attributes:
        latent, dbz: The knots of the map. The first is the threshold.
        mean, sd: Those of the latent field. The drier the scans, the further `mean` lies under the threshold.
    """

    latent: np.ndarray
    dbz: np.ndarray
    mean: float
    sd: float

    @classmethod
    def of(cls, scans: np.ndarray, threshold_dbz: float, coming_dbz: float = 0.0) -> Self:
        """The link under which a Gaussian field has the scans' share of rain and their intensities.

        Past the strongest echoes it levels off, a few dB above the maximum, or above `coming_dbz` if
        stronger rain is expected. Echoes far stronger than any in the latest scan belong to weather that
        has gone, and count as weaker.
        """
        scans = _toward_prior(scans, threshold_dbz)
        scans = np.minimum(scans, np.nanmax(scans[-1]) + _MOST_OVER_LATEST_DB - _HEADROOM_DB)
        stride = int(np.sqrt(scans.size / _SAMPLED_PIXELS)) + 1
        sample = scans[:, ::stride, ::stride]
        sample = sample if np.count_nonzero(sample >= threshold_dbz) > 1000 else scans
        values, counts = np.unique(sample[sample >= threshold_dbz], return_counts=True)
        total = np.count_nonzero(~np.isnan(sample))
        stronger = counts.sum() - np.cumsum(counts) + counts / 2
        scores = -ndtri(stronger / total)
        first = -ndtri(counts.sum() / total) if total - counts.sum() >= _FEWEST_PIXELS else None
        if first is None:
            slope = max(float(np.sqrt(np.cov(values, fweights=counts, ddof=0))), 0.1)
            first = scores[0] - (values[0] - threshold_dbz) / slope - 0.01
        above, rise = scores - first, values - threshold_dbz
        sd = max(float((counts * rise) @ above / (counts @ above**2)), 1.0)

        trusted = stronger >= min(_FEWEST_PIXELS, stronger[0])
        knots = np.linspace(0, top := max(rise[trusted][-1], 0.1), int(top / _KNOT_DB) + 2)
        widths = np.diff(
            np.interp(knots, np.r_[-1e-3, rise[trusted]], np.r_[0, above[trusted]])[1:], prepend=0
        )
        widths = widths.clip(knots[1] / sd / _STEEPEST, knots[1] / sd / _FLATTEST)
        above, rise = np.r_[0, np.cumsum(widths)], knots
        span = min(0.7, above[-1])
        slope = (rise[-1] - np.interp(above[-1] - span, above, rise)) / span
        room = max(float(np.nanmax(scans)), coming_dbz) + _HEADROOM_DB - threshold_dbz - rise[-1]
        grid = _SCORES * max(1, (above[-1] + 5) / _SCORES[-1])
        tail = -room * np.expm1(-slope * np.maximum(grid - above[-1], 0) / room)
        dbz = threshold_dbz + np.interp(grid, above, rise) + tail + 1e-3 * grid
        return cls(threshold_dbz + sd * grid, dbz, threshold_dbz - sd * first, sd)

    @classmethod
    def stored(cls, state: xr.Dataset) -> Self:
        link = state["link"]
        return cls(state["link_latent"].values, link.values, float(link.mean_db), float(link.sd_db))

    def variables(self) -> dict[str, tuple]:
        """What `stored` reads."""
        moments = {"mean_db": self.mean, "sd_db": self.sd}
        return {"link_latent": ("knot", self.latent), "link": ("knot", self.dbz, moments)}

    def straightened(self) -> Self:
        """The link under which the latent field equals the scans wherever it rains."""
        return type(self)(self.dbz, self.dbz, self.mean, self.sd)

    @property
    def threshold(self) -> float:
        return float(self.dbz[0])

    def latent_of(self, dbz: float) -> float:
        """The latent value of this reflectivity, which is infinite if the link never reaches it."""
        return float(np.interp(dbz, self.dbz, self.latent, right=np.inf))

    def to_latent(self, scan: np.ndarray) -> np.ndarray:
        """The latent value of each wet pixel. A dry one is 1 dB under the threshold, and NaN stays."""
        # Near its ceiling the link is flat, so an older, stronger echo would be taken far out.
        highest = self.dbz[-1] - _HEADROOM_DB
        levels = np.arange(self.threshold, max(highest, self.threshold) + 0.2, 1 / _ENTRIES_PER_DB)
        table = np.minimum(np.interp(levels, self.dbz, self.latent), self.mean + 6 * self.sd)
        wet = scan >= self.threshold
        latent = np.where(np.isnan(scan), scan, np.float32(self.threshold - 1))
        entries = np.minimum((scan[wet] - self.threshold) * _ENTRIES_PER_DB + 0.5, len(table) - 1)
        latent[wet] = np.maximum(table, self.threshold)[entries.astype(int)]
        return latent

    def table(self, size: int) -> tuple[np.ndarray, float]:
        """dBZ at `size` even steps of the latent field from the threshold, and the steps in one dB."""
        levels = np.linspace(self.latent[0], self.latent[-1], size)
        return np.interp(levels, self.latent, self.dbz).astype(np.float32), 1 / float(levels[1] - levels[0])
