"""From sums to labelled scores."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from bayes_stcar.verify.scores.events import BINS, event_scores, ratio
from bayes_stcar.verify.scores.sums import Sums
from bayes_stcar.verify.settings import UNITS, Rules

_OWN, _SQUARED = "the quantity's unit", "its square"
_SQUARES = {"dBZ": "dBZ2", "mm h-1": "mm2 h-2", "mm": "mm2"}
_EVENT, _BIN, _CURVE = ("threshold",), ("threshold", "probability"), ("threshold", "warning_probability")
_VARIABLES: dict[str, tuple[tuple[str, ...], str, str]] = {
    "forecasts": ((), "1", "forecasts scored"),
    "pixels": ((), "1", "pixels scored"),
    "crps": ((), _OWN, "continuous ranked probability score"),
    "mse": ((), _SQUARED, "squared error of the ensemble mean"),
    "spread": ((), _OWN, "root of the mean variance of the members"),
    "bias": ((), _OWN, "ensemble mean less the observation"),
    "quantile_score": (("quantile",), _OWN, "pinball loss of the quantile"),
    "events": (_EVENT, "1", "observations above the threshold"),
    "brier": (_EVENT, "1", "Brier score"),
    "csi": (_EVENT, "1", "critical success index of a probability of at least one half"),
    "pod": (_EVENT, "1", "probability of detection of a probability of at least one half"),
    "far": (_EVENT, "1", "false alarm ratio of a probability of at least one half"),
    "ets": (_EVENT, "1", "equitable threat score of a probability of at least one half"),
    "roc_area": (_EVENT, "1", "area under the ROC curve"),
    "roc_pod": (_CURVE, "1", "share of the events that were warned of"),
    "roc_pofd": (_CURVE, "1", "share of the non-events that were warned of"),
    "fss": (("threshold", "scale_km"), "1", "fractions skill score of the probability"),
    "forecast_count": (_BIN, "1", "forecasts in the bin of probability"),
    "forecast_probability": (_BIN, "1", "mean forecast probability in the bin"),
    "observed_frequency": (_BIN, "1", "share of the bin's forecasts that came true"),
    "rank_histogram": (("rank",), "1", "pixels where this many members were below the observation"),
    "array_mse": (("arrays",), "dBZ2", "squared error of the ensemble mean on pixel arrays"),
}
_COUNTS = ("forecasts", "pixels")
_COORDINATES = {
    "time": {"standard_name": "time", "long_name": "valid time"},
    "lead_minutes": {"long_name": "lead time in minutes"},
    "threshold": {"long_name": "threshold"},
    "scale_km": {"long_name": "width of the window", "units": "km"},
    "probability": {"long_name": "middle of the bin of probability", "units": "1"},
    "warning_probability": {"long_name": "least probability at which a warning is given", "units": "1"},
    "quantile": {"long_name": "quantile", "units": "1"},
    "rank": {"long_name": "members below the observation", "units": "1"},
    "arrays": {"long_name": "which pixel arrays are scored"},
    "place": {"long_name": "name of the place"},
    "system": {"long_name": "forecasting system"},
}


def sizes_of(rows: Sequence[Sums], name: str) -> Counter[int]:
    """For each size of ensemble, the total of its sums of this name."""
    found: Counter[int] = Counter()
    for row in rows:
        found.update({size: value.sum() for (key, size), value in row.items() if key == name})
    return found


def score_dataset(
    rows: Sequence[Sums], rules: Rules, coords: dict[str, Any], also_sizes: Sequence[int] = ()
) -> xr.Dataset:
    """The scores that the sums allow, with a row along the first of `coords`, and groups along `place`.

    Args:
        also_sizes: The ROC curve also has the probabilities of ensembles of these sizes.
    """
    sizes = {*sizes_of(rows, "events"), *also_sizes}
    levels = np.unique(np.concatenate([[0.0], *(np.arange(size + 1) / size for size in sizes)]))
    scores = _scores(rows, levels)
    labels = {
        "threshold": list(rules.thresholds),
        "scale_km": list(rules.scoring.scales_km),
        "probability": (np.arange(BINS) + 0.5) / BINS,
        "warning_probability": levels,
        "quantile": list(rules.quantiles),
        "rank": np.arange(scores["rank_histogram"].shape[-1] if "rank_histogram" in scores else 0),
        "arrays": ["all", "heavy"],
    }
    unit = UNITS[rules.quantity]
    units = {_OWN: unit, _SQUARED: _SQUARES[unit]}
    result = xr.Dataset(
        {
            name: (
                (next(iter(coords)), "place", *dims),
                scores[name],
                {"units": units.get(kind, kind), "long_name": words},
            )
            for name, (dims, kind, words) in _VARIABLES.items()
            if name in scores
        },
        coords=coords,
        attrs=_attrs(rules),
    )
    result = result if "place" in coords else result.isel(place=0)
    result = result.assign_coords({name: values for name, values in labels.items() if name in result.dims})
    if "threshold" in result.dims:
        result["threshold"].attrs["units"] = unit
    return labelled(result)


def labelled(scores: xr.Dataset) -> xr.Dataset:
    """The scores, with their coordinates described."""
    for name in _COORDINATES.keys() & scores.coords.keys():
        scores[name].attrs.update(_COORDINATES[name])
    return scores


def with_running_sum(scores: xr.Dataset, dim: str, unbroken: np.ndarray) -> xr.Dataset:
    """Add `cumulative_mse`, at the leads that are `unbroken`: no lead before them went unobserved."""
    if "array_mse" not in scores:
        return scores
    # A sum that skipped an unobserved step would flatter the forecast. A step with no heavy rain adds 0.
    errors = scores["array_mse"]
    whole = (errors.isel(arrays=0, drop=True).isnull().cumsum(dim) == 0) & xr.DataArray(unbroken, dims=dim)
    total = errors.cumsum(dim).where((errors.notnull().cumsum(dim) > 0) & whole)
    total = total.assign_attrs(units="dBZ2", long_name="array_mse summed up to this time")
    return scores.assign(cumulative_mse=total.variable)


def _scores(rows: Sequence[Sums], levels: np.ndarray) -> dict[str, np.ndarray]:
    scores: dict[str, np.ndarray] = {}
    events = []
    ranked = sizes_of(rows, "rank_histogram")
    for (name, size), like in {key: value for row in rows for key, value in row.items()}.items():
        sums = np.array([row.get((name, size), np.zeros_like(like)) for row in rows])
        if name == "events":
            events.append(np.zeros((*sums.shape[:-1], len(levels)), np.int64))
            events[-1][..., np.searchsorted(levels, np.arange(size + 1) / size)] = sums
        elif name == "rank_histogram":
            # Ranks among different numbers of members do not add, so the commonest number stands.
            if size == ranked.most_common(1)[0][0]:
                scores[name] = sums
        else:
            scores[name] = sums if name in _COUNTS else ratio(sums[..., 0], sums[..., 1])
    if "spread" in scores:
        scores["spread"] = np.sqrt(scores["spread"])
    return scores | (event_scores(np.sum(events, axis=0), levels) if events else {})


def _attrs(rules: Rules) -> dict[str, Any]:
    attrs: dict[str, Any] = {"floor_dbz": rules.scoring.floor_dbz} if rules.in_dbz else {}
    attrs |= {"include_outside": int(rules.scoring.include_outside), "quantity": rules.quantity}
    attrs |= {} if rules.in_dbz else {"zr_a": rules.zr.a, "zr_b": rules.zr.b}
    return attrs | ({"window_minutes": rules.window_minutes} if rules.window_minutes else {})
