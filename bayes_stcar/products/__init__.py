"""What forecasters take from an ensemble: probabilities, quantiles, rain, and series."""

from bayes_stcar.products.product_file import Products, make_products, write_products
from bayes_stcar.products.rain import accumulation, rain_rate
from bayes_stcar.products.series import area_series, point_series
from bayes_stcar.products.statistics import ensemble_mean, exceedance_probability, quantiles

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
