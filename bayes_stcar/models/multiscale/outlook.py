"""The part of a forecast that all members share, step by step."""

from collections.abc import Iterator
from dataclasses import dataclass

import cv2
import numpy as np
import xarray as xr

from bayes_stcar.models.multiscale.air import Air, carry
from bayes_stcar.models.multiscale.constants import Constants
from bayes_stcar.models.multiscale.region_outlook import RegionOutlook, Share
from bayes_stcar.models.multiscale.regions import Regions
from bayes_stcar.models.multiscale.scales import Scales
from bayes_stcar.models.multiscale.settings import Multiscale
from bayes_stcar.models.multiscale.weighting.contribution import Addition, Contribution
from bayes_stcar.models.multiscale.weighting.guidance_rain import regions_with_rain
from bayes_stcar.motion.trajectories import remap
from bayes_stcar.radar.window import Window


@dataclass(frozen=True)
class Lead:
    """One step of the outlook: the latent mean over each pixel, and each fitted region's share."""

    mean: np.ndarray
    shares: list[Share]
    from_outside: np.ndarray
    addition: Addition | None


@dataclass(frozen=True)
class Outlook:
    """A fit made ready to forecast.

    Attributes:
        draws: For each fitted region, each parameter's posterior draws along the first axis.
        contribution: What covariates and guidance add, if the fit has any.
    """

    window: Window
    settings: Multiscale
    state: xr.Dataset
    draws: list[dict[str, np.ndarray]]
    air: Air
    regions: Regions
    scales: Scales
    constants: Constants
    steps: int
    contribution: Contribution | None = None

    def start(self) -> list[RegionOutlook]:
        """Each fitted region at the issue time, and each into which guidance brings rain.

        Such a region has no parameters yet, so it takes those of the region with the most data.
        """
        places = {int(region): place for place, region in enumerate(self.state["region"].values)}
        fullest = int(self.state["modes"].values.sum((1, 2)).argmax())
        places |= {
            region: fullest for region in regions_with_rain(self.state, self.regions) if region not in places
        }
        shared = (self.regions, self.scales, self.constants, self.settings, self.steps)
        return [
            RegionOutlook(
                self.window,
                self.state.isel(region=place).assign_coords(region=region),
                self.draws[place],
                *shared,
            )
            for region, place in places.items()
        ]

    def leads(self, fitted: list[RegionOutlook], draws: list[int]) -> Iterator[Lead]:
        """Move the regions that `start` gave through every step. `draws` has each pair's posterior draw."""
        latest, growth = self.state["latent"].values[0], self.state["ground_growth"].values
        for count, step in zip(range(1, self.steps + 1), self.air.steps(), strict=False):
            addition = self.contribution.at(count, step, draws) if self.contribution else None
            ground = remap(growth, step.reached, cv2.INTER_LINEAR, cv2.BORDER_CONSTANT)
            # A region with too little rain to fit keeps the little that it has.
            mean, shares = latest.copy(), []
            for region in fitted:
                change, share = region.advance(ground, step, addition.unexplained if addition else None)
                self.regions.add(mean, region.number, change)
                shares.append(share)
            mean = carry(mean, step.source)
            if addition:
                mean += addition.with_air
            yield Lead(mean, shares, step.from_outside, addition)

    def motion_error_kmh(self, draw: int) -> float:
        """One value for the whole grid, since a member's rain moves as one."""
        if self.settings.motion_error_kmh is not None:
            return self.settings.motion_error_kmh
        return float(np.median([draws["motion_error_kmh"][draw] for draws in self.draws]))
