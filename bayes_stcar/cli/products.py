"""`bayes-stcar products`: probabilities, quantiles, rain and series from a nowcast."""

import argparse
import sys
from pathlib import Path

import xarray as xr

from bayes_stcar.cli.product_options import add_product_options, products_from
from bayes_stcar.ensemble.nowcast_file import open_nowcast
from bayes_stcar.errors import InputError
from bayes_stcar.products.product_file import write_products
from bayes_stcar.products.series import area_series, point_series, series_table
from bayes_stcar.storage.atomic import atomic_output, check_output
from bayes_stcar.storage.csv_file import write_csv
from bayes_stcar.storage.endings import CSV, check_ending


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("nowcast", type=Path, metavar="NOWCAST", help="a file written by the nowcast command")
    add(
        "-o",
        "--output",
        type=Path,
        metavar="OUT",
        help="NetCDF or *.zarr for maps; CSV for a series (stdout)",
    )
    add_product_options(parser)
    series = parser.add_argument_group("a series instead of maps")
    place = series.add_mutually_exclusive_group()
    add_point_options(place)
    place.add_argument(
        "--area", type=float, nargs=4, metavar=("X0", "Y0", "X1", "Y1"), help="a box in the grid's units"
    )
    series.add_argument("--statistic", choices=("mean", "max"), help="how the area is combined (mean)")


def add_point_options(group: argparse._ActionsContainer) -> None:
    """`--point` and `--lonlat`."""
    group.add_argument("--point", type=float, nargs=2, metavar=("X", "Y"), help="a point in the grid's units")
    group.add_argument("--lonlat", type=float, nargs=2, metavar=("LON", "LAT"), help="a point in degrees")


def run(args: argparse.Namespace) -> None:
    products, wants_series = products_from(args), args.point or args.lonlat or args.area
    if args.statistic and not args.area:
        raise InputError("--statistic needs --area")
    if not (wants_series or args.output):
        raise InputError(
            "maps need a file: give -o OUT.nc, or ask for a series with --point, --lonlat or --area"
        )
    if args.output:
        check_output(args.output, [args.nowcast])
        if wants_series:
            check_ending(args.output, "a series", CSV)
    with open_nowcast(args.nowcast) as nowcast:
        if not wants_series:
            write_products(nowcast, args.output, products)
            return
        table = series_table(_series(products.ensemble(nowcast), args), products)
    style = {"float_format": "%.5g", "date_format": "%Y-%m-%dT%H:%M:%SZ"}
    if args.output:
        with atomic_output(args.output, inputs=[args.nowcast]) as partial:
            write_csv(table, partial, **style)
    else:
        write_csv(table, sys.stdout, **style)


def _series(members: xr.DataArray, args: argparse.Namespace) -> xr.DataArray:
    if args.area:
        return area_series(members, args.area, statistic=args.statistic or "mean")
    return point_series(members, *(args.point or args.lonlat), lonlat=bool(args.lonlat))
