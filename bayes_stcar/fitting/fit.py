"""A fitted model, and all that a user does with one."""

import html
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_stcar.fitting.arviz_groups import complete_tree
from bayes_stcar.fitting.fit_file import read_fit, save_fit
from bayes_stcar.fitting.own_draws import with_draws
from bayes_stcar.fitting.record import FitRecord
from bayes_stcar.formats.timeline import show
from bayes_stcar.models.base import Model
from bayes_stcar.motion.labelled import to_velocity
from bayes_stcar.runtime.arguments import MAX_STEPS, whole_number
from bayes_stcar.runtime.held_warnings import pass_on
from bayes_stcar.runtime.lead_time import LeadTime
from bayes_stcar.runtime.progress import Progress, silent
from bayes_stcar.sampling.convergence import Convergence
from bayes_stcar.sampling.nuts import Sampler

if TYPE_CHECKING:
    import pymc as pm

    from bayes_stcar.models.paper.arrays import GrowthData
    from bayes_stcar.products.product_file import Products

_ROWS_SHOWN = 40


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A model fitted to a window of scans. `fit` and `load_fit` make one."""

    _record: FitRecord

    @property
    def method(self) -> str:
        """`"bayes"` if NUTS ran, and otherwise `"mle"`."""
        return self._record.method

    @property
    def seed(self) -> int:
        """The seed of the sampler, and of forecasts that are given none."""
        return self._record.seed

    @property
    def sampler(self) -> Sampler | None:
        """How long NUTS ran, if it did."""
        return self._record.sampler

    @property
    def convergence(self) -> Convergence | None:
        """The `divergences`, `max_rhat` and `min_ess` of NUTS, if it ran."""
        return self._record.convergence

    @property
    def warnings(self) -> tuple[str, ...]:
        """The text of every `NowcastWarning` that the fit gave."""
        return self._record.warnings

    @property
    def seconds(self) -> float:
        """How long the fit took."""
        return self._record.seconds

    @property
    def estimate(self) -> xr.Dataset:
        """The point estimate, with standard errors as `<name>_se`."""
        return self._record.estimate

    @property
    def model(self) -> str:
        """The name of the model that was fitted: `"cotrec"` after a fallback."""
        return self._model.name

    @property
    def settings(self) -> Any:
        """The model's settings."""
        return self._model.settings

    @property
    def scans(self) -> xr.DataArray:
        """The evenly spaced scans that the model saw, with any margin around a box, up to the issue time."""
        return self._record.scans()

    @property
    def motion(self) -> xr.Dataset:
        """The motion that forecasts use: `u` and `v` in m/s along x and y."""
        return to_velocity(self._model.motion, self.scans, self._model.window.step_minutes)

    @cached_property
    def tree(self) -> xr.DataTree:
        """The fit as ArviZ takes it. The groups for checks are computed on first use, in a few seconds."""
        return complete_tree(self._record)

    def pymc_model(self) -> "pm.Model":
        """A new PyMC model of this window, with the fit's priors and observed variables.

        PyMC's predictive and log-likelihood calls take it with `tree`. To forecast from your own
        draws of it, or of an extension of it, use `with_draws`.
        """
        return self._model.pymc_model(self._record.priors)

    def growth_data(self, steps: int | None = None, *, minutes: float | None = None) -> "GrowthData":
        """The growth of the paper's arrays, with their graphs, for a PyMC model that you write.

        Describe `fitted.growth`, sample, continue `future.growth` as a variable named `future_growth`,
        and pass the draws to `with_draws`. docs/changing-the-model.md shows how.

        Args:
            steps: How many time steps the future has (12). No forecast from your draws can be longer.
            minutes: The lead time, in place of `steps`.

        Raises:
            InputError: The fit is not of the paper's model.
        """
        return self._model.growth_data(whole_number("`steps`", self._steps(steps, minutes), 1, MAX_STEPS))

    def with_draws(self, draws: xr.DataTree, model: "pm.Model | None" = None) -> "Fit":
        """A fit of the same scans whose posterior is yours. It forecasts and is saved like any.

        If the draws hold `future_growth` (see `growth_data`), the members grow by it, whatever your
        model is. Otherwise they follow the package's equations under your draws of `pymc_model()`,
        to which you may have added data, and in which you may have fixed variables with `pm.do`.

        Args:
            draws: What `pm.sample` returned, with any predictions added to it.
            model: The model that you sampled, by default the one in context. It is only compared
                with the package's, to find changes that the forecast would lack.

        Raises:
            InputError: A variable is missing, not finite or of other scans, or the forecast would not
                follow a change that you made.

        Warns:
            NowcastWarning: The draws fail the sampler's diagnostics.

        Example:
            >>> with fit.pymc_model() as model:  # doctest: +SKIP
            ...     pm.Normal("elsewhere", model["motion_error_kmh"], 1.0, observed=6.0)
            ...     nowcast = fit.with_draws(pm.sample()).forecast()
        """
        return Fit(with_draws(self._record, draws, model))

    def summary(self) -> pd.DataFrame:
        """The headline parameters: ArviZ's summary of a posterior, or estimates and standard errors."""
        names = self._model.summarised(self._posterior)
        if self.method == "bayes":
            import arviz_stats

            return arviz_stats.summary(_short_times(self._posterior), var_names=names, round_to="none")
        rows, estimate = {}, _short_times(self.estimate)
        for name in names:
            values = estimate[name]
            errors = estimate.get(f"{name}_se", xr.full_like(values, np.nan, dtype=float))
            for index in np.ndindex(values.shape):
                labels = [str(values[dim].values[i]) for dim, i in zip(values.dims, index, strict=True)]
                row = f"{name}[{', '.join(labels)}]" if labels else name
                rows[row] = float(values.values[index]), float(errors.values[index])
        return pd.DataFrame.from_dict(rows, orient="index", columns=["estimate", "se"])

    def forecast(
        self,
        steps: int | None = None,
        members: int = 24,
        seed: int | None = None,
        *,
        minutes: float | None = None,
        output_minutes: float | None = None,
        workers: int | None = None,
        progress: Progress | None = None,
    ) -> xr.Dataset:
        """Simulate an ensemble in memory, equal to the one that `write_forecast` stores.

        Args:
            steps: How many time steps of the radar to forecast (12).
            members: The size of the ensemble.
            seed: Decides the members. It is the fit's seed by default.
            minutes: The lead time, in place of `steps`. It is rounded up to whole steps of the radar.
            output_minutes: The time between fields, with the rain moved along the motion between the
                radar's steps. The members at those steps do not change.
            workers: Threads to use, by default one a core. They do not change the members.
            progress: Called with `(stage, done, total)`.

        Returns:
            `reflectivity(member, time, y, x)` in steps of 0.5 dBZ, `from_outside(time, y, x)`, the
            latest scans as `past_reflectivity(past_time, y, x)`, and the motion as `u` and `v` in m/s.

        Warns:
            NowcastWarning: At some lead time, most of the forecast comes from outside radar coverage.
        """
        from bayes_stcar.ensemble.in_memory import nowcast_in_memory

        size = self._steps(steps, minutes), members, seed
        nowcast, cautions = nowcast_in_memory(self._record, size, output_minutes, workers, progress or silent)
        pass_on(cautions)
        return nowcast

    def write_forecast(
        self,
        path: str | PathLike[str],
        steps: int | None = None,
        members: int = 24,
        seed: int | None = None,
        *,
        minutes: float | None = None,
        output_minutes: float | None = None,
        products: "Products | None" = None,
        workers: int | None = None,
        scheduler: Any = None,
        progress: Progress | None = None,
    ) -> None:
        """Stream an ensemble to a file, in memory that does not grow with members or steps.

        The file appears only when it is whole. The arguments not listed are those of `forecast`.

        Args:
            path: Zarr if the name ends in `.zarr`, and otherwise NetCDF. Products may also be
                GeoTIFF (`.tif`). Another format's ending is refused.
            products: Store these probabilities and quantiles instead of the members.
            scheduler: The address of a Dask scheduler, or a client. Its workers make the same
                members as a local run would, and must see the output's folder.
        """
        from bayes_stcar.operations.nowcast_output import write_nowcast

        cautions = write_nowcast(
            self._record,
            Path(path).expanduser(),
            (self._steps(steps, minutes), members, seed),
            output_minutes=output_minutes,
            products=products,
            workers=workers,
            scheduler=scheduler,
            progress=progress or silent,
        )
        pass_on(cautions)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the fit as NetCDF, for `load_fit` or `xarray.open_datatree`."""
        save_fit(self._record, path)

    @property
    def _model(self) -> Model:
        return self._record.model

    @property
    def _posterior(self) -> xr.Dataset:
        return self._record.posterior

    def _steps(self, steps: int | None, minutes: float | None) -> int:
        return LeadTime(steps, minutes).steps_of(self._model.window.step_minutes)

    def _facts(self) -> Iterable[tuple[str, str]]:
        window = self._model.window
        count, rows, columns = window.dbz.shape
        yield "scans", f"{count}, every {window.step_minutes:g} min to {show(window.times[-1])} UTC"
        yield "grid", f"{rows} x {columns} pixels of {window.pixel_km[0]:.3g} x {window.pixel_km[1]:.3g} km"
        if self._record.box:
            yield (
                "box",
                "{} x {} of them are forecast".format(*(part.stop - part.start for part in self._record.box)),
            )
        if self.sampler:
            yield "sampler", f"{self.sampler.chains} chains of {self.sampler.draws} draws; {self.convergence}"
        if self._record.priors:
            yield "priors", f"replaced for {', '.join(self._record.priors)}"
        if self._record.own_draws:
            yield "draws", "your own, from with_draws"
        if self._model.is_changed:
            yield "growth", "drawn by your own model"
        yield "seed", str(self.seed)
        for message in self.warnings:
            yield "warning", message

    def _title(self) -> str:
        how = "NUTS" if self.method == "bayes" else "point estimate" if self._model.headline else "advection"
        return f"Fit of the {self.model} model ({how}, {self.seconds:.1f} s)"

    def _brief_summary(self) -> pd.DataFrame:
        """The summary as text. Values get the decimals that their spread resolves: ρ may be 0.99997."""
        table = self.summary()
        spread = table["sd" if self.method == "bayes" else "se"].to_numpy()
        resolved = np.nan_to_num(1 - np.floor(np.log10(np.where(spread > 0, spread, np.nan))), nan=4)
        decimals = resolved.clip(0, 9).astype(int)
        fixed = {"ess_bulk": 0, "r_hat": 3}
        columns = {
            name: [
                f"{value:.{fixed.get(name, places)}f}"
                for value, places in zip(table[name], decimals, strict=True)
            ]
            for name in table
            if not name.startswith(("mcse", "ess_tail"))
        }
        return pd.DataFrame(columns, index=table.index)

    def __repr__(self) -> str:
        lines = [self._title(), *(f"  {label:<8} {text}" for label, text in self._facts())]
        if self._model.headline:
            lines += ["", self._brief_summary().to_string(max_rows=_ROWS_SHOWN)]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        facts = "".join(f"<li><b>{label}</b> {html.escape(text)}</li>" for label, text in self._facts())
        table = self._brief_summary().to_html(max_rows=_ROWS_SHOWN)
        return f"<p><b>{self._title()}</b></p><ul>{facts}</ul>{table if self._model.headline else ''}"


def record_of(fit: Fit) -> FitRecord:
    """The data behind a fit, for the package's later stages. It is not part of the released interface."""
    return fit._record  # noqa: SLF001


def load_fit(path: str | PathLike[str]) -> Fit:
    """Read a fit written by `Fit.save` or `--save-fit`, in this release or an earlier one.

    With the release that wrote it, it forecasts the same members as before.

    Raises:
        InputError: The file is unreadable, is no fit, or has a newer format version.
    """
    return Fit(read_fit(path))


def _short_times(values: xr.Dataset) -> xr.Dataset:
    """Times as labels for a table, without their nanoseconds."""
    dims = [dim for dim in values.dims if values[dim].dtype.kind == "M"]
    return values.assign_coords({dim: [show(time) for time in values[dim].values] for dim in dims})
