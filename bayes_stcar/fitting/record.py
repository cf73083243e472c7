"""The data of a fit: all that its file keeps, and all that a forecast needs."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from bayes_stcar import __version__
from bayes_stcar.files.own_files import warnings_attr
from bayes_stcar.fitting.registry import settings_to_json
from bayes_stcar.grids.region import Span
from bayes_stcar.models.base import Model, Priors
from bayes_stcar.sampling.convergence import Convergence
from bayes_stcar.sampling.nuts import Sampler


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FitRecord:
    """The fields of a `Fit`. The code that `Fit` calls takes this, and so need not import `Fit`."""

    method: str
    seed: int
    sampler: Sampler | None
    convergence: Convergence | None
    warnings: tuple[str, ...]
    seconds: float
    estimate: xr.Dataset
    _model: Model
    _grid: xr.Dataset
    _posterior: xr.Dataset
    _sample_stats: xr.Dataset
    _priors: Priors
    _own_draws: bool = False
    _box: Span | None = None
    _predictor_attrs: Mapping[str, str] = dataclasses.field(default_factory=dict)

    def _scans(self) -> xr.DataArray:
        window = self._model.window
        attrs = {"standard_name": "equivalent_reflectivity_factor", "long_name": "radar reflectivity"}
        attrs |= {"units": "dBZ"} | ({"grid_mapping": "crs"} if "crs" in self._grid.coords else {})
        coords = self._grid.assign_coords(time=window.times).coords
        return xr.DataArray(window.dbz, coords, ("time", "y", "x"), "reflectivity", attrs)

    def _attrs(self) -> dict[str, Any]:
        """How the fit was made, as attributes that NetCDF and Zarr hold."""
        attrs = {
            "source": f"bayes_stcar {__version__}",
            "model": self._model.name,
            "method": self.method,
            "settings": settings_to_json(self._model.settings),
            "fit_seed": self.seed,
            "step_minutes": float(self._model.window.step_minutes),
        } | warnings_attr(self.warnings)
        if self.sampler and self.convergence:
            attrs |= {"sampler": settings_to_json(self.sampler)} | dataclasses.asdict(self.convergence)
        if self._priors:
            attrs["custom_priors"] = " ".join(self._priors)
        if self._own_draws:
            attrs["own_draws"] = np.int8(1)
        return attrs | dict(self._predictor_attrs)


def grid_coordinates(scans: xr.DataArray) -> xr.Dataset:
    """The coordinates `y`, `x` and, if there is a projection, `crs`, with no trace of their file."""
    names = [name for name in ("y", "x", "crs") if name in scans.coords]
    return xr.Dataset(coords={name: scans[name].variable for name in names}).drop_encoding()
