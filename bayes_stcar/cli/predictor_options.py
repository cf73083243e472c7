"""The options for covariates, guidance and ground maps, which `nowcast`, `watch` and `hindcast` share."""

import argparse
from typing import Any

_NAMES = ("covariates", "guidance", "guidance_variable", "guidance_units", "ground")


def add_predictor_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("other fields and weather-model guidance").add_argument
    add(
        "--covariate",
        dest="covariates",
        action="append",
        metavar="INPUT",
        help="another observed field, such as reflectivity at another height; may be repeated",
    )
    add(
        "--guidance",
        action="append",
        metavar="INPUT",
        help="a weather model's rain in CF NetCDF, Zarr or GRIB: a file, folder or quoted glob",
    )
    add(
        "--guidance-variable",
        metavar="NAME",
        help="its variable or GRIB parameter, if several could be meant",
    )
    add("--guidance-units", metavar="UNIT", help="its unit, if the file has none or a wrong one: mm, m, mm/h")
    add(
        "--ground",
        action="append",
        metavar="FILE",
        help="a fixed map such as terrain, in NetCDF or GeoTIFF; FILE:VARIABLE picks one; may be repeated",
    )


def predictor_options(args: argparse.Namespace) -> dict[str, Any]:
    """The keywords of `fit`, `watch` and `hindcast`."""
    return {name: getattr(args, name) for name in _NAMES}
