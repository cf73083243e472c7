"""The levels above the data, which both forms of the PyMC model share. Importing this imports PyMC."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from bayes_stcar.car.spectrum import rho_from_logit
from bayes_stcar.errors import InputError
from bayes_stcar.models.base import Priors
from bayes_stcar.models.paper.data.ground import PRIOR_SD
from bayes_stcar.models.paper.data.pixels import DETAIL, MOTION_ERROR, MOTION_PRIOR
from bayes_stcar.models.priors import register_priors

_SUPERSEDES = {
    "rho": ("time", ("rho_logit_mean", "rho_logit_sd")),
    "sigma": ("time", ("sigma_median", "sigma_log_sd")),
    "r": ("lag", ("r_partial",)),
}


def default_priors(of_pixels: Collection[str]) -> dict[str, tuple[Any, tuple[str, ...]]]:
    """Each prior that can be replaced, with its dims, for the model in context.

    `of_pixels` names those of `Pixels` to include.
    """
    of_ground = PRIOR_SD if "ground" in pm.modelcontext(None).coords else {}
    optional = {
        DETAIL[0]: pm.Uniform.dist(0, 1),
        DETAIL[1]: pm.LogNormal.dist(np.log(0.7), 0.7),
        MOTION_ERROR: pm.LogNormal.dist(*MOTION_PRIOR),
    }
    return {
        "rho_logit_mean": (pm.Normal.dist(4, 4), ()),
        "rho_logit_sd": (pm.LogNormal.dist(np.log(0.25), 0.4), ()),
        "sigma_median": (pm.LogNormal.dist(0, 1.5), ()),
        "sigma_log_sd": (pm.LogNormal.dist(np.log(0.1), 0.5), ()),
        "gamma_scale": (pm.LogNormal.dist(np.log(0.3), 1), ()),
        "r_partial": (pm.Uniform.dist(-1, 1), ("lag",)),
        **{name: (optional[name], ()) for name in of_pixels},
        **{name: (pm.Normal.dist(0, sd), ("ground",)) for name, sd in of_ground.items()},
    }


def add_parameters(
    priors: Priors, of_pixels: Collection[str], rho_lower: Any, sketch: Sequence[Any]
) -> dict[str, Any]:
    """Add every parameter but γ to the model in context, and return them by name.

    Args:
        rho_lower: The lower end of ρ's interval in each field.
        sketch: That of `estimators.sketch`.
    """
    named = _register(priors, of_pixels)
    if "rho" not in named:
        logit = whitened_normal(
            "rho_logit", named["rho_logit_mean"], named["rho_logit_sd"], sketch[:2], "time"
        )
        named["rho"] = pm.Deterministic("rho", rho_from_logit(logit, rho_lower, pt), dims="time")
    # ArviZ prints two digits of an interval, which for a ρ near its bound reads "1 to 1".
    pm.Deterministic("one_minus_rho", 1 - named["rho"], dims="time")
    if "sigma" not in named:
        log = whitened_normal(
            "sigma_log", pt.log(named["sigma_median"]), named["sigma_log_sd"], sketch[2:], "time"
        )
        named["sigma"] = pm.Deterministic("sigma", pt.exp(log), dims="time")
    return named


def whitened_normal(name: str, mean: Any, sd: Any, sketch: Sequence[Any], dims: Any) -> Any:
    """A N(mean, sd²) variable that NUTS moves in the coordinates of its conditional posterior.

    `sketch` is a score and an information, for a log-likelihood of about score x − information x² / 2.
    They change only the sampler's coordinates, never the model. Unlike a centred or a non-centred
    form, this has no funnel whether the data say much or little.
    """
    if all(isinstance(part, np.ndarray) for part in sketch):
        return pm.Normal(name, mean, sd, default_transform=_Whitening(*sketch), dims=dims)
    # A transform sees data that can be swapped only if they are parameters of its variable.
    return pm.CustomDist(
        name,
        *(mean, sd, *sketch),
        logp=lambda value, mean, sd, *_: pm.logp(pm.Normal.dist(mean, sd), value),
        random=lambda mean, sd, *_, rng, size: rng.normal(mean, sd, size),
        default_transform=_Whitening(),
        class_name="Normal",
        dims=dims,
    )


class _Whitening(Transform):
    """Takes the sketch when it is made, or else from the last two parameters of its variable."""

    name = "whitened"

    def __init__(self, *sketch: np.ndarray) -> None:
        self._sketch = sketch

    def _posterior(self, inputs: Sequence[Any]) -> tuple[Any, Any]:
        mean, sd, score, information = (*inputs, *self._sketch)[-4:]
        precision = information + 1 / sd**2
        return (score + mean / sd**2) / precision, 1 / pt.sqrt(precision)

    def forward(self, value: Any, *inputs: Any) -> Any:
        centre, scale = self._posterior(inputs)
        return (value - centre) / scale

    def backward(self, value: Any, *inputs: Any) -> Any:
        centre, scale = self._posterior(inputs)
        return centre + scale * value

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return pt.log(self._posterior(inputs)[1]) + pt.zeros_like(value)


def _register(priors: Priors, of_pixels: Collection[str]) -> dict[str, Any]:
    defaults = default_priors(of_pixels)
    if unknown := sorted(priors.keys() - {*defaults, *_SUPERSEDES}):
        raise InputError(
            f"no prior is named {unknown[0]!r}; choose from {', '.join([*defaults, *_SUPERSEDES])}"
        )
    for name, (dim, superseded) in _SUPERSEDES.items():
        if name in priors:
            if clash := sorted(priors.keys() & set(superseded)):
                raise InputError(f"a prior for {name} leaves no {clash[0]}; give one of the two")
            defaults = {key: value for key, value in defaults.items() if key not in superseded}
            defaults[name] = (priors[name], (dim,))
    return register_priors(defaults, priors)
