"""`bayes-stcar nowcast`: from radar files to an ensemble file."""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path

import xarray as xr

from bayes_stcar.cli import options
from bayes_stcar.cli.inputs import add_input_options, input_options
from bayes_stcar.cli.place_options import add_place_options, places_from
from bayes_stcar.cli.predictor_options import add_predictor_options, ground_paths, predictor_options
from bayes_stcar.cli.progress import shown_progress
from bayes_stcar.ensemble.nowcast_file import open_nowcast
from bayes_stcar.errors import InputError
from bayes_stcar.files.atomic import check_output, workspace
from bayes_stcar.files.endings import CSV, NETCDF, check_ending
from bayes_stcar.fitting.recipe import Recipe
from bayes_stcar.fitting.upwind import read_latest
from bayes_stcar.operations.cluster import connected
from bayes_stcar.operations.nowcast_output import check_destination, check_timing
from bayes_stcar.products.product_file import Products
from bayes_stcar.runtime.held_warnings import pass_on
from bayes_stcar.runtime.lead_time import LeadTime


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "-o",
        "--output",
        type=Path,
        required=True,
        metavar="OUT",
        help="NetCDF, *.zarr, *.tif for products, *.csv for places, or *.html for a page",
    )
    add("--save-fit", type=Path, metavar="FIT.nc", help="also store the fit, for ArviZ and load_fit")
    add("--motion", type=Path, metavar="UV.nc", help="use this file's u and v (m/s) instead of tracking")
    add_place_options(parser.add_argument_group("places, for a table or a page"), points=False)
    options.add_running_options(parser)
    add_input_options(parser)
    add_predictor_options(parser)
    options.add_forecast_options(parser)
    options.add_products_only(parser)


def run(args: argparse.Namespace) -> None:
    fitting, forecasting = options.fit_options(args), options.forecast_options(args)
    products = options.products_only(args)
    check_timing(LeadTime(args.steps, args.minutes), None, args.output_minutes, products)
    forecasting["output_minutes"] = args.output_minutes
    inputs = [*args.inputs, *filter(None, (args.motion, args.places, args.priors))]
    inputs += [*(args.covariates or ()), *(args.guidance or ()), *ground_paths(args)]
    if (from_members := _table_or_page(args, products, inputs)) is None:
        check_destination(args.output, products=products, scheduler=args.scheduler, inputs=inputs)
    if args.save_fit:
        check_output(args.save_fit, inputs)
        check_ending(args.save_fit, "a fit", NETCDF)
        if args.save_fit.resolve().is_relative_to(args.output.resolve()):
            raise InputError(f"{args.save_fit}: the fit and the nowcast need a file each")
    recipe = Recipe(motion=options.read_motion(args.motion) if args.motion else None, **fitting)
    reading, upwind = input_options(args) | {"at": args.at}, recipe.upwind(args.steps, args.minutes)
    supply = recipe.supply(args.inputs, reading, upwind.lead, **predictor_options(args))

    with connected(args.scheduler) as client, shown_progress(quiet=args.quiet) as progress:
        fitted = recipe.fit(
            lambda count: read_latest(args.inputs, count, reading, upwind),
            progress,
            supply.at if supply else None,
        )
        pass_on(fitted.warnings)
        # The nowcast goes first, since someone is waiting for it.
        forecasting |= {"scheduler": client, "progress": progress}
        if from_members is None:
            fitted.write_forecast(args.output, products=products, **forecasting)
        else:
            with workspace(args.output.expanduser().resolve()) as scratch:
                members = scratch / ("members.zarr" if client else "members.nc")
                forecasting["output_minutes"] = None if products else args.output_minutes
                fitted.write_forecast(members, **forecasting)
                with open_nowcast(members) as nowcast:
                    from_members(nowcast)
        if args.save_fit:
            fitted.save(args.save_fit)


def _table_or_page(
    args: argparse.Namespace, products: Products | None, inputs: list
) -> Callable[[xr.Dataset], None] | None:
    """What writes the output from the members, if it is a table or a page. It is checked here."""
    places = places_from(args)
    if args.output.suffix.lower() in (".html", ".htm"):
        from bayes_stcar.plot.web.document import check_page, page

        check_page(args.output, inputs)
        return partial(page, path=args.output, places=places or None, products=products)
    if not places:
        return None
    from bayes_stcar.products.places.tables import write_place_table

    check_output(args.output, inputs)
    check_ending(args.output, "a table of places", CSV)
    return partial(write_place_table, places=places, products=products, path=args.output)
