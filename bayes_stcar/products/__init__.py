"""What forecasters take from an ensemble: probabilities, quantiles, rain, and series at places."""

from bayes_stcar.products.arrival import arrival_time
from bayes_stcar.products.places.ensemble import place_series
from bayes_stcar.products.places.place import Place
from bayes_stcar.products.places.reader import read_places
from bayes_stcar.products.places.tables import place_table
from bayes_stcar.products.product_file import Products, make_products, write_products
from bayes_stcar.products.rain import accumulation, rain_rate
from bayes_stcar.products.series import area_series, point_series
from bayes_stcar.products.statistics import ensemble_mean, exceedance_probability, quantiles

__all__ = [
    "Place",
    "Products",
    "accumulation",
    "area_series",
    "arrival_time",
    "ensemble_mean",
    "exceedance_probability",
    "make_products",
    "place_series",
    "place_table",
    "point_series",
    "quantiles",
    "rain_rate",
    "read_places",
    "write_products",
]
