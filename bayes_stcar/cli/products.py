"""`bayes-stcar products`: probabilities, quantiles, rain and series from a nowcast."""

import argparse
import sys
from pathlib import Path

import xarray as xr

from bayes_stcar.errors import InputError
from bayes_stcar.forecast.csv_file import write_csv
from bayes_stcar.forecast.layout import open_nowcast
from bayes_stcar.forecast.product_file import Products, write_products
from bayes_stcar.forecast.series import area_series, point_series, series_table
from bayes_stcar.radar.atomic import atomic_output, check_output
from bayes_stcar.radar.endings import CSV, check_ending
from bayes_stcar.radar.units import ZR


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


def add_product_options(parser: argparse.ArgumentParser) -> None:
    """The options that `products_from` reads."""
    add = parser.add_argument_group(
        "products (by default, two probabilities and three quantiles)"
    ).add_argument
    add(
        "--quantity",
        choices=("reflectivity", "rain-rate", "accumulation"),
        help="in dBZ, mm/h, or mm since the issue time (reflectivity)",
    )
    add("--exceed", type=float, nargs="+", metavar="VALUE", help="probability above these, in those units")
    add("--quantiles", type=float, nargs="+", metavar="Q", help="levels between 0 and 1")
    add("--mean", action="store_true", help="the ensemble mean")
    add("--each-member", action="store_true", help="every member of the quantity")
    add("--rain-zr", type=float, nargs=2, metavar=("A", "B"), help="Z = A R^B for rain products (200 1.6)")


def products_from(args: argparse.Namespace) -> Products:
    """The products that the options ask for, checked."""
    quantity = (args.quantity or "reflectivity").replace("-", "_")
    if args.rain_zr and quantity == "reflectivity":
        raise InputError("--rain-zr needs --quantity rain-rate or --quantity accumulation")
    return Products(
        quantity=quantity,  # type: ignore[arg-type]
        thresholds=tuple(args.exceed or ()),
        quantiles=tuple(args.quantiles or ()),
        mean=args.mean,
        members=args.each_member,
        zr=ZR(*args.rain_zr or ()),
    )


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
