"""A weather model's rain or reflectivity among the messages of a GRIB2 file."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from bayes_stcar.files.content import File
from bayes_stcar.files.faults import NotRadarError
from bayes_stcar.formats.grib import parameters as grib_parameters
from bayes_stcar.formats.grib import scans as grib
from bayes_stcar.formats.grib.parameters import PARAMETERS
from bayes_stcar.formats.periods import duration_minutes
from bayes_stcar.grids.regridding import Layout
from bayes_stcar.predictors.stack import Stack, Wanted, span_of

_MEAN, _SUM = 0, 1
"""WMO code table 4.10."""
_ENSEMBLE_MEANS = (0, 1, 6)
"""WMO code table 4.7. The others are spreads and the like."""
_TOTALS = ((0, 1, 8), (0, 1, 52), (0, 1, 7))
_LOCAL = 192
_PREFERENCE = tuple(dict.fromkeys((*_TOTALS, (0, 1, 65), *PARAMETERS)))


@dataclass(frozen=True)
class _Field:
    message: grib.Message
    variable: str
    rank: int
    units: str
    minutes: float
    member: float


def read(name: str, file: File, wanted: Wanted) -> Stack:
    """The header of total precipitation, or else of a rate or reflectivity, at the lowest level."""
    fields, names = [], dict[str, None]()
    with file.open() as stream:
        for message, key in grib.messages_in(stream):
            names[message.name] = None
            if (field := _field(message, key, wanted)) is not None:
                fields.append(field)
        if not fields:
            listed = ", ".join(list(names)[:8]) + " and more" * (len(names) > 8)
            if wanted.variable is not None:
                raise NotRadarError(f"it has no parameter {wanted.variable!r}; it has {listed}")
            raise NotRadarError(
                f"it has no total precipitation or reflectivity, only {listed}: "
                "name one with --guidance-variable and --guidance-units"
            )
        best = min(fields, key=_order)
        fields = [field for field in fields if _order(field) == _order(best)]
        messages = [field.message for field in fields]
        grid = grib.common_grid(stream, messages)

    unit = wanted.unit(best.units, best.variable)
    ends = np.array([message.time for message in messages])
    minutes = duration_minutes(unit.text.rpartition("/")[2]) or [field.minutes for field in fields]
    return Stack(
        name=name,
        variable=best.variable,
        rank=best.rank,
        unit=unit,
        layout=Layout.of(grid),
        issued=np.array([message.issued for message in messages]),
        starts=ends - span_of(minutes) if unit.kind in ("depth", "rate") else ends,
        ends=ends,
        members=np.array([field.member for field in fields]),
        read=partial(_values, file, messages, grid.shape),
        named_total=True,
    )


def _order(field: _Field) -> tuple[int, str, float]:
    return field.rank, field.variable, field.message.level or 0


def _field(message: grib.Message, key: grib.Keys, wanted: Wanted) -> _Field | None:
    parameter, variable = message.parameter, message.name
    place = _PREFERENCE.index(parameter) if parameter in _PREFERENCE else None
    units = PARAMETERS.get(parameter, ("", ""))[1]
    if wanted.variable is not None:
        is_short = wanted.variable.lower() == str(key("shortName", str)).lower()
        if not (is_short or grib_parameters.is_called(parameter, wanted.variable)):
            return None
        place, units = place or 0, units or key("units", str) or ""
    elif place is None and max(part or 0 for part in parameter) >= _LOCAL and key("shortName", str) == "tp":
        place, variable, units = 0, "tp", key("units", str)  # ECMWF's own number, in metres.
    derived = key("derivedForecast")
    is_amount = key("probabilityType") is None and key("percentileValue") is None
    if place is None or not is_amount or derived not in (None, *_ENSEMBLE_MEANS):
        return None

    process = key("typeOfStatisticalProcessing")
    if process == _SUM:
        units = units.replace("**", "").removesuffix(" s-1")  # A rate that has been accumulated.
    minutes = grib.range_minutes(key) if process in (_MEAN, _SUM) else 0.0
    if process is None and units in ("kg m-2", "m"):
        minutes = np.nan  # A depth in the template of an instant does not say since when.
    manner = {_SUM: 0, _MEAN: 1, None: 2}.get(process, 3) + 4 * (derived is not None)
    member = key("perturbationNumber")
    return _Field(message, variable, 8 * place + manner, units, minutes, np.nan if member is None else member)


def _values(
    file: File,
    messages: list[grib.Message],
    shape: tuple[int, int],
    indices: Sequence[int],
    rows: slice,
    columns: slice,
) -> Iterator[np.ndarray]:
    for stored, packing in grib.read_pixels(file, messages, shape, indices, rows, columns):
        yield packing.unpack(stored)
