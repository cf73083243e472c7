"""Priors of the multiscale model that were learned from radar, and their file."""

import html
import math
import warnings
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_stcar import __version__
from bayes_stcar.errors import InputError, NowcastWarning
from bayes_stcar.files.atomic import atomic_output
from bayes_stcar.files.endings import NETCDF, check_ending
from bayes_stcar.files.kinds import Kind, own_kind
from bayes_stcar.files.own_files import format_attrs
from bayes_stcar.fitting.fit import Fit, load_fit, record_of
from bayes_stcar.fitting.registry import settings_to_json
from bayes_stcar.formats.own_reader import open_own
from bayes_stcar.formats.timeline import show
from bayes_stcar.models.base import Model, Priors
from bayes_stcar.models.multiscale.constants import DefaultPriors
from bayes_stcar.models.multiscale.data.link import Link
from bayes_stcar.models.multiscale.hierarchy import FAMILIES
from bayes_stcar.models.multiscale.inference.families import as_priors, is_proper
from bayes_stcar.models.multiscale.learning.pooling import numbers_of
from bayes_stcar.models.multiscale.learning.samples import on_prior_scale

_SAME_RADAR = 0.25
"""How far the log of the time step or of the pixel's side may be from the one that was learned from."""


@dataclass(frozen=True, eq=False, repr=False)
class LearnedPriors:
    """Priors of the multiscale model for one radar. `learn` and `load_priors` make them.

    Pass them to `fit` as `priors`.

    Attributes:
        dataset: What the file holds, along the dim `parameter`. `mean` and `sd` give each prior, and
            describe the logarithm of a log-normal variable. `centre` and `spread` are posterior draws
            of the same two numbers for the population of cycles.
    """

    dataset: xr.Dataset

    def summary(self) -> pd.DataFrame:
        """A row for each prior, beside its default.

        `shift` is the change in the mean, in the default's standard deviations. `centre_se` is the
        uncertainty of the mean, and `samples` counts the cycles and regions that bore on it.
        """
        table = self.dataset[["family", "mean", "sd"]].to_dataframe()
        table[["default_mean", "default_sd"]] = [getattr(DefaultPriors(), name) for name in table.index]
        table["shift"] = (table["mean"] - table["default_mean"]) / table["default_sd"]
        if "centre" in self.dataset:
            table["centre_se"] = self.dataset["centre"].std("draw", skipna=False).values
            table["samples"] = self.dataset["samples"].values
        return table

    def save(self, path: str | PathLike[str]) -> None:
        """Write the priors as NetCDF, for `priors=`, `--priors` and `load_priors`."""
        check_ending(path, "priors", NETCDF)
        with atomic_output(path) as partial:
            self.dataset.to_netcdf(partial, engine="netcdf4")

    def __repr__(self) -> str:
        return f"{title_of(self)}\n\n{self.summary().to_string(float_format='{:.3f}'.format, na_rep='-')}"

    def _repr_html_(self) -> str:
        table = self.summary().to_html(float_format="{:.3f}".format, na_rep="-")
        return f"<p><b>{html.escape(title_of(self))}</b></p>{table}"


def load_priors(source: str | PathLike[str] | Fit | LearnedPriors) -> LearnedPriors:
    """Read the priors that `learn` wrote, or make priors of the posterior of a `Fit` or of a saved fit.

    Raises:
        InputError: The file is unreadable, of another kind or of a newer format version. Or the fit is
            not a Bayesian one of the multiscale model.
    """
    if isinstance(source, LearnedPriors):
        return source
    if isinstance(source, Fit):
        return _of_fit(source)
    if not isinstance(source, str | PathLike):
        raise InputError(
            "priors must be a mapping from names to distributions, the result or the file of learn, "
            f"or a Fit, not {type(source).__name__}"
        )
    path = Path(source).expanduser()
    with open_own(path, Kind.PRIORS, Kind.FIT) as dataset:
        if own_kind(dataset.attrs) is Kind.PRIORS:
            try:
                return _checked(dataset.load().drop_encoding())
            except (KeyError, TypeError, ValueError, OSError, RuntimeError) as error:
                raise InputError(f"{path}: the priors are damaged or incomplete ({error})") from error
    return _of_fit(load_fit(path))


def labelled_priors(numbers: xr.Dataset, period: tuple[Any, Any], cycles: int, **radar: Any) -> LearnedPriors:
    """Priors with what they were learned from. `radar` is the result of `radar_attrs`."""
    attrs = format_attrs("priors") | {"source": f"bayes_stcar {__version__}", "cycles": np.int32(cycles)}
    attrs |= {"first_scan": show(period[0]), "last_scan": show(period[1])} | radar
    families = [FAMILIES[name] for name in numbers["parameter"].values]
    return LearnedPriors(numbers.assign(family=("parameter", families)).assign_attrs(attrs))


def radar_attrs(model: Model) -> dict[str, Any]:
    """What the meaning of a model's parameters depends on."""
    return {
        "settings": settings_to_json(model.settings),
        "step_minutes": float(model.window.step_minutes),
        "pixel_km": math.sqrt(math.prod(model.window.pixel_km)),
    }


def period_of(learned: LearnedPriors) -> tuple[np.datetime64, np.datetime64]:
    """The times of the first and the last scan that were learned from."""
    return np.datetime64(learned.dataset.attrs["first_scan"]), np.datetime64(
        learned.dataset.attrs["last_scan"]
    )


def title_of(learned: LearnedPriors) -> str:
    attrs = learned.dataset.attrs
    source = f"{attrs['cycles']} cycles" if "centre" in learned.dataset else "one fit"
    return f"Priors learned from {source}, {attrs['first_scan']} to {attrs['last_scan']} UTC"


def _warn_if_unsuited(learned: LearnedPriors, model: Model) -> None:
    """Warn if the priors are of another kind of radar, or are the posterior of some of these scans."""
    then, now = learned.dataset.attrs, radar_attrs(model)
    if any(abs(math.log(then[name] / now[name])) > _SAME_RADAR for name in ("step_minutes", "pixel_km")):
        radars = [f"{each['pixel_km']:.3g} km every {each['step_minutes']:.3g} min" for each in (then, now)]
        message = f"the priors were learned from scans of {radars[0]}, and these are of {radars[1]}"
        warnings.warn(message, NowcastWarning, stacklevel=2)
    (first, last), times = period_of(learned), model.window.times.astype("datetime64[s]")
    if "centre" not in learned.dataset and first < times[-1] and times[0] < last:
        message = "the priors come from a fit to some of the same times, so the posterior may be too narrow"
        warnings.warn(message, NowcastWarning, stacklevel=2)


def priors_for(learned: LearnedPriors, model: Model) -> Priors:
    """The replacement priors of a newly prepared model, scaled to its latent field as its defaults are."""
    _warn_if_unsuited(learned, model)
    numbers, scaled, plain = numbers_of(learned.dataset), DefaultPriors.stored(model.state), DefaultPriors()
    for name in FAMILIES:
        mean, sd = getattr(numbers, name)
        numbers = replace(
            numbers, **{name: (mean + (getattr(scaled, name)[0] - getattr(plain, name)[0]), sd)}
        )
    return as_priors(numbers)


def _checked(dataset: xr.Dataset) -> LearnedPriors:
    rows = zip(
        *(dataset[name].values.tolist() for name in ("parameter", "family", "mean", "sd")), strict=True
    )
    for name, family, mean, sd in rows:
        if FAMILIES.get(name) != family:
            raise ValueError(f"the model has no {family} prior named {name}")
        if not is_proper(name, mean, sd):
            raise ValueError(f"no {family} prior of {name} has mean {mean:g} and sd {sd:g}")
    if not (dataset.attrs["step_minutes"] > 0 and dataset.attrs["pixel_km"] > 0):
        raise ValueError("the time step and the pixel size must be positive")
    learned = LearnedPriors(dataset)
    repr(learned), period_of(learned)  # These read all the rest.
    return learned


def _of_fit(fit: Fit) -> LearnedPriors:
    """Each prior gets the mean and the standard deviation of the draws, from all regions together."""
    record = record_of(fit)
    if fit.model != "multiscale" or fit.method != "bayes":
        raise InputError(
            "only a fit of the multiscale model with `method='bayes'` can serve as priors, "
            f"and this is of the {fit.model} model with `method={fit.method!r}`"
        )
    if not record.model.state["modes"].any():
        raise InputError("this fit cannot serve as priors, since its scans had too little rain")
    draws = on_prior_scale(record.posterior, Link.stored(record.model.state).sd)
    # A variable that was held fixed has no distribution to pass on, and keeps its default.
    names = [name for name, own in draws.items() if np.ptp(own) and is_proper(name, own.mean(), own.std())]
    numbers = xr.Dataset(
        {
            "mean": ("parameter", [draws[name].mean() for name in names]),
            "sd": ("parameter", [draws[name].std() for name in names]),
        },
        {"parameter": names},
    )
    times = record.model.window.times
    return labelled_priors(numbers, (times[0], times[-1]), 1, **radar_attrs(record.model))
