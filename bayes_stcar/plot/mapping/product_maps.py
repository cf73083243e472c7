"""Maps of a set of products."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import xarray as xr

from bayes_stcar.errors import InputError
from bayes_stcar.plot.mapping.ensemble_layers import observed_layers
from bayes_stcar.plot.mapping.layers import is_products, product_layers, product_variables
from bayes_stcar.plot.mapping.sheet import Sheet
from bayes_stcar.verify.reading.observed_scans import open_observed

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def maps(
    products: xr.Dataset | xr.DataArray,
    observed: Any = None,
    *,
    lead_minutes: Sequence[float] | None = None,
    places: Any = None,
) -> "Figure":
    """Every probability, quantile, mean and arrival time in a set of products.

    Args:
        products: From `make_products`, an opened file of products, or one product such as
            `exceedance_probability` gives.
        observed: The scans that followed, as anything that `open_radar` takes. Not for totals.
        lead_minutes: The leads to show. By default the last for totals since the issue time and
            beside arrival times, and otherwise a quarter, half and all of the range.
        places: Places to draw and name, as anything that `read_places` takes.
    """
    sheet = product_sheet(products, places)
    assert isinstance(sheet.source, xr.Dataset)
    layers = product_layers(sheet.source)
    steps = sheet.steps(lead_minutes)
    needs_one = any(layer.quantity.period or layer.is_whole_forecast for layer in layers)
    if (needs_one and lead_minutes is None) or all(layer.is_whole_forecast for layer in layers):
        steps = steps[-1:]
    truth = None if observed is None else open_observed(sheet.timed, observed)
    return sheet.draw([*observed_layers(truth, layers[0].quantity, sheet.times), *layers], steps)


def as_products(products: Any) -> xr.Dataset:
    """A set of products or a single one, as a Dataset that has the dimension `time`."""
    if not is_products(products):
        got = "an ensemble" if isinstance(products, xr.Dataset | xr.DataArray) else type(products).__name__
        raise InputError(f"maps are drawn of products, as make_products gives them, not of {got}")
    dataset = products.to_dataset() if isinstance(products, xr.DataArray) else products
    if "time" not in dataset.coords or not {"y", "x"} <= set(dataset.dims):
        raise InputError(f"a map of products needs y, x and valid times, not {tuple(dataset.dims)}")
    if "time" in dataset.dims:
        return dataset
    timed = [name for name in dataset.data_vars if not str(name).startswith("arrival_time")]
    return dataset.drop_vars("time").assign({name: dataset[name].expand_dims("time") for name in timed})


def product_sheet(products: Any, places: Any) -> Sheet:
    dataset = as_products(products)
    variables = product_variables(dataset)
    return Sheet(dataset, variables[0] if variables else dataset, places)
