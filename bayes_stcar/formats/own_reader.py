"""Opening one of the package's own files, and saying what a file is if it is of another kind."""

from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import Any

import xarray as xr

from bayes_stcar.errors import InputError, import_extra
from bayes_stcar.files import paths
from bayes_stcar.files.faults import reading
from bayes_stcar.files.kinds import NO_ARRAYS, OWN, Kind, kind_of, own_kind
from bayes_stcar.files.own_files import check_format, unreadable
from bayes_stcar.formats.readers import holds_scans

_MADE_BY = {
    Kind.NOWCAST: "`bayes-stcar nowcast` writes one when it is given no product option",
    Kind.FIT: "Fit.save writes one",
    Kind.PRODUCTS: "`bayes-stcar products` writes one",
}
_NAMED = {*OWN, *NO_ARRAYS, Kind.GEOTIFF} - {Kind.EMPTY, Kind.UNKNOWN}


def open_own(path: str | PathLike[str], *kinds: Kind) -> xr.Dataset:
    """Open NetCDF or Zarr of one of these kinds, lazily. Another program's ensemble passes as a nowcast."""
    path = Path(path).expanduser()
    try:
        dataset = _open(path)
    except (OSError, ValueError, RuntimeError) as error:
        raise wrong_kind(path, *kinds, error=error) from error
    found = own_kind(dataset.attrs, dataset.variables)
    has_members = "reflectivity" in dataset and set(dataset["reflectivity"].dims) == {
        "member",
        "time",
        "y",
        "x",
    }
    try:
        if found in kinds:
            check_format(dataset.attrs, found.name.lower(), path)
        elif found or not (has_members and Kind.NOWCAST in kinds):
            raise wrong_kind(path, *kinds)
    except InputError:
        dataset.close()
        raise
    return dataset


def wrong_kind(path: Path, *wanted: Kind, error: Exception | None = None) -> InputError:
    """What a file is and what was wanted, in one line. `error` is why it did not open, if it did not."""
    kind, words = None, " or ".join(wanted)
    with suppress(InputError), reading(str(path)):
        kind = kind_of(path)
    found = "radar scans" if holds_scans(path) else kind if kind in _NAMED and kind not in wanted else None
    if found is not None:
        advice = "" if wanted[1:] else f"; {_MADE_BY[wanted[0]]}"
        return InputError(f"not {words} but {found}{advice}", file=path)
    if error is not None:
        return unreadable(path, error)
    lacks = ", as it has no reflectivity(member, time, y, x)" if Kind.NOWCAST in wanted else ""
    return InputError(f"not {words}{lacks or ' written by bayes_stcar'}", file=path)


def _open(path: Path) -> xr.Dataset:
    if not path.is_dir():
        return xr.open_dataset(path, engine="netcdf4", cache=False)
    if not paths.is_zarr(path):
        raise OSError("it is a folder, and no Zarr store")
    import_extra("zarr", "zarr")
    options: dict[str, Any] = {"consolidated": False}
    return xr.open_dataset(path, engine="zarr", cache=False, **options)
