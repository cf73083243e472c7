"""Products as the bands of a GeoTIFF: one for each variable, threshold, quantile or member, and time."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from bayes_stcar.formats.geotiff_writer import Band, geotiff_store, time_text


class ProductBands:
    """The bands of a file, in the order of its variables, with time running fastest.

    Args:
        skeleton: The coordinates and attributes of the products.
        examples: A piece of each variable, for its name, dimensions and attributes.
    """

    def __init__(self, skeleton: xr.Dataset, examples: Iterable[xr.DataArray]) -> None:
        self.bands: list[Band] = []
        self._skeleton, self._numbers = skeleton, dict[str, np.ndarray]()
        for example in examples:
            dims = [str(dim) for dim in example.dims[:-2]]
            shape, first = [skeleton.sizes[dim] for dim in dims], len(self.bands)
            self.bands += [self._band(example, dict(zip(dims, at, strict=True))) for at in np.ndindex(*shape)]
            self._numbers[str(example.name)] = np.arange(first, len(self.bands)).reshape(*shape, 1, 1)

    def write(self, path: Path, blocks: Iterable[tuple[str, tuple[Any, ...], xr.DataArray]]) -> None:
        """Store blocks of whole rows, each with the name of its variable and its place in it."""
        frame = self._skeleton.copy()
        if "forecast_reference_time" in frame.coords:
            frame.attrs["forecast_reference_time"] = time_text(self._issued)
        with geotiff_store(path, frame, self.bands) as put:
            for name, place, block in blocks:
                numbers = self._numbers[name][(*place[:-2], 0, 0)].ravel().tolist()
                for number, strip in zip(numbers, block.values.reshape(-1, *block.shape[-2:]), strict=True):
                    put(number, place[-2].start, strip)

    @property
    def _issued(self) -> np.datetime64:
        return self._skeleton["forecast_reference_time"].values.ravel()[0]

    def _band(self, example: xr.DataArray, indices: dict[str, int]) -> Band:
        coords, words = self._skeleton.variables, [str(example.name)]
        attrs: dict[Any, Any] = {"units": "1", "variable": example.name} | example.attrs
        if "window_minutes" in coords and example.name != "from_outside":
            attrs["window_minutes"] = f"{coords['window_minutes'].values:g}"
            words.append(f"in {attrs['window_minutes']} min")
        for dim, index in indices.items():
            value = coords[dim].values[index]
            if dim == "time":
                words.append(attrs.setdefault("valid_time", time_text(value)))
                if "forecast_reference_time" in coords:
                    attrs["lead_minutes"] = f"{(value - self._issued) / np.timedelta64(1, 'm'):g}"
            elif dim.endswith("threshold"):
                attrs |= {"threshold": f"{value:.10g}", "threshold_units": coords[dim].attrs["units"]}
                words.insert(1, f"above {value:.10g} {attrs['threshold_units']}".strip())
            else:
                key = dim.removeprefix("arrival_")
                attrs[key] = str(value)
                words.append(f"member {value}" if key == "member" else str(value))
        return Band(" ".join(words), attrs)
