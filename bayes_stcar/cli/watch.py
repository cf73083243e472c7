"""`bayes-stcar watch`: a nowcast for each new scan, and one line of log a cycle."""

import argparse
from collections.abc import Callable
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any

import xarray as xr

from bayes_stcar.cli import options
from bayes_stcar.cli.inputs import add_input_options, input_options
from bayes_stcar.cli.messages import for_terminal
from bayes_stcar.cli.place_options import add_place_options, places_from
from bayes_stcar.cli.predictor_options import add_predictor_options, predictor_options
from bayes_stcar.errors import InputError
from bayes_stcar.operations.nowcast_output import output_folder
from bayes_stcar.operations.watch import watch
from bayes_stcar.products.product_file import Products

_RELOAD_SECONDS = 60


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", type=Path, metavar="FOLDER", help="where scans arrive")
    add("-o", "--output", type=Path, required=True, metavar="OUTDIR", help="gets nowcast_<issue time>.nc")
    add("--poll", type=float, default=1.0, metavar="SECONDS", help="pause between looks at the folder (1)")
    add(
        "--idle",
        type=float,
        metavar="SECONDS",
        help="stop after this long with no news; 0 suits cron (never)",
    )
    add("--page", type=Path, metavar="NAME.html", help="keep this web page of the latest nowcast current")
    add_place_options(
        parser.add_argument_group("places, for places_<issue time>.csv and the page"), points=False
    )
    add_input_options(parser, inputs=False, at=False)
    add_predictor_options(parser)
    options.add_forecast_options(parser)
    options.add_products_only(parser)


def run(args: argparse.Namespace) -> None:
    places, products = places_from(args) or None, options.products_only(args)
    cycles = watch(
        args.folder,
        args.output,
        products=products,
        places=places,
        also=_page_keeper(args, places, products) if args.page else None,
        output_minutes=args.output_minutes,
        reading=input_options(args),
        poll_seconds=args.poll,
        idle_seconds=args.idle,
        **options.forecast_options(args),
        **options.fit_options(args),
        **predictor_options(args),
    )
    failure = None
    for cycle in cycles:
        print(f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ} {for_terminal(cycle)}", flush=True)
        # A watcher that waits is judged by how it ends, and a single pass by all that it did.
        if cycle.failed or (cycle.path and args.idle):
            failure = cycle if cycle.failed else None
    if failure:
        raise InputError(f"a cycle failed: {failure}")


def _page_keeper(
    args: argparse.Namespace, places: Any, products: Products | None
) -> Callable[[xr.Dataset], None]:
    from bayes_stcar.plot.web.document import check_page, page

    if args.page.parent.resolve() == args.output.resolve():
        output_folder(args.output)
    check_page(args.page, [args.folder, *([args.places] if args.places else [])])
    return partial(page, path=args.page, places=places, products=products, reload_seconds=_RELOAD_SECONDS)
