"""Reading an ensemble a strip of rows at a time, so that memory does not grow with its size."""

from collections.abc import Callable, Iterator

import numpy as np
import xarray as xr
from xarray.core import indexing

from bayes_stcar.errors import InputError

DIMS = ("member", "time", "y", "x")
STRIP_VALUES = 2**23
"""How many values, over all members, are read at once."""


def as_members(nowcast: xr.Dataset | xr.DataArray) -> xr.DataArray:
    """The ensemble as `(member, time, y, x)`, unread. Scans, or one member, are an ensemble of one."""
    if isinstance(nowcast, xr.Dataset):
        if "reflectivity" not in nowcast:
            source = nowcast.encoding.get("source", "the nowcast")
            raise InputError(f"{source} holds no members: it has no variable named reflectivity")
        nowcast = nowcast["reflectivity"]
    if not {"y", "x"} <= set(nowcast.dims) <= set(DIMS) or "time" not in nowcast.coords:
        raise InputError(f"an ensemble has the dimensions {DIMS} and valid times, not {nowcast.dims}")
    if nowcast.size == 0:
        raise InputError(f"the ensemble is empty: its sizes are {dict(nowcast.sizes)}")
    if absent := [dim for dim in DIMS if dim not in nowcast.dims]:
        nowcast = nowcast.expand_dims(absent)
    return nowcast if nowcast.dims == DIMS else nowcast.transpose(*DIMS)


def is_series(ensemble: xr.DataArray) -> bool:
    """Whether these are members at a point, over an area or at places, at one time or several."""
    return (
        "member" in ensemble.dims and set(ensemble.dims) <= {"member", "time", "place"} and ensemble.size > 0
    )


def row_strips(members: xr.DataArray) -> Iterator[slice]:
    """Slices of rows that hold about `STRIP_VALUES` values at one time."""
    count, _, rows, columns = members.shape
    height = max(1, STRIP_VALUES // (count * columns))
    for start in range(0, rows, height):
        yield slice(start, min(start + height, rows))


def read(members: xr.DataArray, step: int, rows: slice) -> np.ndarray:
    """All members of one strip at one time, `(member, row, column)`."""
    return np.asarray(members.variable[:, step, rows].values, dtype=np.float32)


def derive(
    members: xr.DataArray, compute: Callable[[tuple[slice, int, slice, slice]], np.ndarray]
) -> xr.DataArray:
    """An array like `members` whose values are computed when they are read, one time at a time."""
    lazy = indexing.LazilyIndexedArray(_Derived(members.shape, compute))
    return xr.DataArray(xr.Variable(DIMS, lazy), coords=members.coords)


class _Derived(xr.backends.BackendArray):
    def __init__(self, shape: tuple[int, ...], compute: Callable[..., np.ndarray]) -> None:
        self.shape, self.dtype, self.compute = shape, np.dtype(np.float32), compute

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.BASIC, self._read)

    def _read(self, key: tuple[int | slice, ...]) -> np.ndarray:
        member, time, y, x = (part if isinstance(part, slice) else slice(part, part + 1) for part in key)
        spans = [range(n)[part] for n, part in zip(self.shape, (member, time, y, x), strict=True)]
        values = np.empty([len(span) for span in spans], self.dtype)
        for place, step in enumerate(spans[1]):
            values[:, place] = self.compute((member, step, y, x))
        return values[tuple(slice(None) if isinstance(part, slice) else 0 for part in key)]
