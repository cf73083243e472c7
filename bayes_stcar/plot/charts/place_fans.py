"""Fan charts of places, straight from a nowcast."""

from typing import TYPE_CHECKING, Any

import xarray as xr

from bayes_stcar.plot.charts.series_and_scores import check_fan_count, fan_chart
from bayes_stcar.plot.mapping.ensemble_layers import EnsembleLayers
from bayes_stcar.plot.mapping.located_places import locate
from bayes_stcar.plot.mapping.past_scans import past_and_truth, scan_series
from bayes_stcar.products.places.ensemble import weighted_series
from bayes_stcar.products.product_file import Products

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def place_fans(nowcast: xr.Dataset, observed: Any, quantity: Products, places: Any) -> "Figure":
    """A fan chart for each place, with the past scans and any that followed."""
    ensemble, located = EnsembleLayers(nowcast, quantity), locate(nowcast, places)
    assert located is not None
    check_fan_count(len(located.names))
    weights = located.weights(ensemble.members)
    past, truth = past_and_truth(nowcast, observed)
    if ensemble.quantity.is_total:
        seen = [] if truth is None else [weighted_series(ensemble.as_quantity(truth), weights)]
    else:
        seen = [
            scan_series(scans, ensemble.quantity, weights) for scans in (past, truth) if scans is not None
        ]
    joined = xr.concat([each.reset_coords(drop=True) for each in seen], "time") if seen else None
    return fan_chart(weighted_series(ensemble.members, weights).assign_attrs(_credit(nowcast)), joined)


def _credit(nowcast: xr.Dataset) -> dict[str, Any]:
    return {"credit": nowcast.attrs["credit"]} if "credit" in nowcast.attrs else {}
