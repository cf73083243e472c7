"""`bayes-stcar watch`: a nowcast for each new scan, and one line of log a cycle."""

import argparse
from datetime import UTC, datetime
from pathlib import Path

from bayes_stcar.cli import options
from bayes_stcar.cli.inputs import add_input_options, input_options
from bayes_stcar.errors import InputError
from bayes_stcar.operations.watch import watch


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
    add_input_options(parser, inputs=False, at=False)
    options.add_forecast_options(parser)
    options.add_products_only(parser)


def run(args: argparse.Namespace) -> None:
    cycles = watch(
        args.folder,
        args.output,
        products=options.products_only(args),
        output_minutes=args.output_minutes,
        reading=input_options(args),
        poll_seconds=args.poll,
        idle_seconds=args.idle,
        **options.forecast_options(args),
        **options.fit_options(args),
    )
    failure = None
    for cycle in cycles:
        print(f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ} {cycle}", flush=True)
        # A watcher that waits is judged by how it ends, and a single pass by all that it did.
        if cycle.failed or (cycle.path and args.idle):
            failure = cycle if cycle.failed else None
    if failure:
        raise InputError(f"a cycle failed: {failure}")
