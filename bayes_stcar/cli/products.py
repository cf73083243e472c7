"""`bayes-stcar products`: probabilities, quantiles, rain and series from a nowcast."""

import argparse
import io
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr

from bayes_stcar.cli.place_options import add_place_options, places_from
from bayes_stcar.cli.product_options import add_product_options, products_from
from bayes_stcar.ensemble.nowcast_file import open_nowcast
from bayes_stcar.errors import InputError
from bayes_stcar.files.atomic import atomic_output, check_output
from bayes_stcar.files.csv_file import write_csv
from bayes_stcar.files.endings import CSV, check_ending
from bayes_stcar.products.places.place import Place
from bayes_stcar.products.places.tables import weighted_table
from bayes_stcar.products.places.weights import Weights, pixel_weights, place_weights
from bayes_stcar.products.product_file import Products, write_products
from bayes_stcar.products.series import area_mask, area_series, pixel_of, point_series
from bayes_stcar.products.series_tables import CSV_STYLE, series_table
from bayes_stcar.products.strips import as_members


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("nowcast", type=Path, metavar="NOWCAST", help="a file written by the nowcast command")
    add(
        "-o",
        "--output",
        type=Path,
        metavar="OUT",
        help="NetCDF, *.zarr or *.tif for maps; CSV for a series (stdout)",
    )
    add_product_options(parser)
    series = parser.add_argument_group("a series instead of maps")
    add_place_options(series)
    series.add_argument(
        "--area",
        type=float,
        nargs=4,
        action="append",
        metavar=("X0", "Y0", "X1", "Y1"),
        help="a box in the grid's units; may be repeated",
    )
    series.add_argument(
        "--statistic",
        choices=("mean", "max"),
        help="how the pixels of an area are combined (mean)",
    )


def run(args: argparse.Namespace) -> None:
    products, wants_table = products_from(args), _wants_table(args)
    inputs = [args.nowcast, args.places] if args.places else [args.nowcast]
    if args.output:
        check_output(args.output, inputs)
        if wants_table:
            check_ending(args.output, "a series", CSV)
    places = places_from(args, lonlat=bool(args.places) or len(args.lonlat or ()) > 1)
    with open_nowcast(args.nowcast) as nowcast:
        if not wants_table:
            write_products(nowcast, args.output, products)
            return
        table = _table(nowcast, places, products, args)
    if args.output:
        with atomic_output(args.output, inputs=inputs) as partial:
            write_csv(table, partial, **CSV_STYLE)
    else:
        if isinstance(sys.stdout, io.TextIOWrapper):
            # As in a file, since the locale's encoding may lack the letters of a name. pandas ends lines
            # as the system does, so Windows must not add a second carriage return.
            sys.stdout.reconfigure(encoding="utf-8", newline="")
        write_csv(table, sys.stdout, **CSV_STYLE)


def _wants_table(args: argparse.Namespace) -> bool:
    given = [f"--{name}" for name in ("places", "lonlat", "point", "area") if getattr(args, name)]
    if len(given) > 1 and (args.point or args.area):
        raise InputError(f"{given[-1]} is not allowed with {given[0]}: ask for them in separate tables")
    if args.statistic and not (args.area or args.places):
        raise InputError("--statistic needs --area or --places")
    if not (given or args.output):
        raise InputError(
            "maps need a file: give -o OUT.nc, or ask for a series with --places, --point, --lonlat or --area"
        )
    return bool(given)


def _table(
    nowcast: xr.Dataset, places: Sequence[Place], products: Products, args: argparse.Namespace
) -> pd.DataFrame:
    statistic: Literal["mean", "max"] = args.statistic or "mean"
    if places:
        return weighted_table(nowcast, place_weights(as_members(nowcast), places), products, statistic)
    given = args.area or args.point or args.lonlat
    if len(given) > 1:
        return weighted_table(nowcast, _grid_weights(as_members(nowcast), args), products, statistic)
    members = products.ensemble(nowcast)
    if args.area:
        return series_table(area_series(members, given[0], statistic=statistic), products)
    return series_table(point_series(members, *given[0], lonlat=bool(args.lonlat)), products)


def _grid_weights(members: xr.DataArray, args: argparse.Namespace) -> Weights:
    """The points or boxes that are given in the grid's own units, named by their coordinates."""
    pixels = {}
    for x, y in args.point or ():
        pixel = pixel_of(members, x, y)
        pixels[f"x={x:.10g} y={y:.10g}"] = np.array([pixel["y"] * members.sizes["x"] + pixel["x"]])
    for box in args.area or ():
        name = "x={0:.10g}..{2:.10g} y={1:.10g}..{3:.10g}".format(*box)
        pixels[name] = np.flatnonzero(area_mask(members, box))
    return pixel_weights(members, pixels)
