"""The part of the model's state that covariates and guidance add."""

import warnings

import numpy as np
import xarray as xr

from bayes_stcar.errors import NowcastWarning
from bayes_stcar.models.multiscale.constants import Constants
from bayes_stcar.models.multiscale.data.history import History
from bayes_stcar.models.multiscale.data.link import Link
from bayes_stcar.models.multiscale.regions import Regions
from bayes_stcar.models.multiscale.scales import Scales
from bayes_stcar.models.multiscale.weighting.alignment import best_alignment
from bayes_stcar.models.multiscale.weighting.filters import Filter
from bayes_stcar.models.multiscale.weighting.latents import (
    GuidanceLatents,
    covariate_latents,
    guidance_state,
    minutes_of,
)
from bayes_stcar.models.multiscale.weighting.trials import Trials
from bayes_stcar.predictors.fields import Predictors
from bayes_stcar.radar.window import Window

_ALIGNED_SCANS = 4


def predictor_state(
    predictors: Predictors,
    window: Window,
    motion: np.ndarray,
    history: History,
    link: Link,
    regions: Regions,
    scales: Scales,
    fitted: np.ndarray,
    align: bool,
    constants: Constants,
) -> xr.Dataset:
    """The evidence for the weights, and the fields that a forecast weights. Empty if none is of use."""
    covariates = {}
    for name, covariate in predictors.covariates.items():
        if history.ends and (latents := covariate_latents(covariate, link, constants.dry_depth)):
            covariates[name] = latents
        else:
            message = f"the covariate {name} is not used, since it or the radar shows next to nothing"
            warnings.warn(message, NowcastWarning, stacklevel=2)
    state, guidance = xr.Dataset(), None
    if predictors.guidance:
        state = guidance_state(predictors.guidance, window, motion, link.threshold)
        guidance = GuidanceLatents(state, window, link.sd, constants.dry_depth)
        if align and history.ends:
            state = state.assign(_alignment(guidance, window, history))
            guidance = GuidanceLatents(state, window, link.sd, constants.dry_depth)
    elif not covariates:
        return state

    trials = Trials(window, motion, history, list(covariates.values()), guidance, constants.weight_minutes)
    regression = trials.regression(regions, scales, fitted)
    response, root = regression.evidence(constants.weight_drift, trials.guided_share)
    state["weight_response"] = (("scale_km", "predictor"), response)
    state["weight_root"] = (("scale_km", "predictor", "other_predictor"), root)
    state["weight_steps"] = trials.steps
    if guidance:
        state["guidance_variance"] = ("scale_km", regression.guidance_variance(trials.guided_share))
        if not root[:, -1, -1].any() or not trials.guided_share:
            message = "the guidance could not be tested on recent rain, so its weights are those of the prior"
            warnings.warn(message, NowcastWarning, stacklevel=2)
    if covariates:
        lags, fields = np.split(trials.predicting(len(window.dbz) - 1, 0), [trials.lags])
        by_scale = Filter(lags.shape[1:], window.pixel_km, scales.km)
        news = fields - [by_scale(lags, gains) for gains in regression.on_lags()]
        state["covariate_news"] = (("covariate_field", "row", "column"), news)
        state["covariate_persistence"] = (("covariate", "scale_km"), regression.persistence())
        state.coords["covariate"] = list(covariates)
    return state


def _alignment(guidance: GuidanceLatents, window: Window, history: History) -> dict:
    indices = [index for index in range(history.ends[-1], -1, -2) if history.rainy[index]][:_ALIGNED_SCANS]
    scans = {minutes_of(window, index): history.latent[index] for index in indices}
    shift, delay = best_alignment(guidance, scans, ~np.isnan(window.dbz[-1]))
    return {"guidance_shift_km": ("axis", list(shift)), "guidance_delay_minutes": delay}
