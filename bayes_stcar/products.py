"""What forecasters take from an ensemble: probabilities, quantiles, rain, and series."""

from bayes_stcar.forecast.product_file import Products, make_products, write_products
from bayes_stcar.forecast.products import (
    accumulation,
    ensemble_mean,
    exceedance_probability,
    quantiles,
    rain_rate,
)
from bayes_stcar.forecast.series import area_series, point_series

__all__ = [
    "Products",
    "accumulation",
    "area_series",
    "ensemble_mean",
    "exceedance_probability",
    "make_products",
    "point_series",
    "quantiles",
    "rain_rate",
    "write_products",
]
