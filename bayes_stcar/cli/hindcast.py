"""`bayes-stcar hindcast`: forecast and score every issue time of an archive."""

import argparse
from pathlib import Path

from bayes_stcar.cli import options
from bayes_stcar.cli.inputs import add_input_options, input_options
from bayes_stcar.cli.predictor_options import add_predictor_options, predictor_options
from bayes_stcar.cli.progress import shown_progress
from bayes_stcar.cli.verify import add_scoring_options, scoring_from
from bayes_stcar.errors import InputError
from bayes_stcar.operations.hindcast import hindcast
from bayes_stcar.runtime.held_warnings import pass_on


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "-o",
        "--output",
        type=Path,
        default=Path("hindcast.csv"),
        metavar="TABLE.csv",
        help="the scores; an earlier table is resumed (%(default)s)",
    )
    add("--start", metavar="TIME", help="the earliest issue time, in UTC")
    add("--end", metavar="TIME", help="the latest issue time")
    add("--every", type=int, default=1, metavar="N", help="take one issue time in N")
    add("--keep", type=Path, metavar="FOLDER", help="also store each nowcast there, as Zarr")
    options.add_running_options(parser)
    add_input_options(parser, at=False)
    add_predictor_options(parser)
    options.add_forecast_options(parser)
    add_scoring_options(parser)


def run(args: argparse.Namespace) -> None:
    with shown_progress(quiet=args.quiet) as progress:
        table = hindcast(
            args.inputs,
            args.output,
            start=args.start,
            end=args.end,
            every=args.every,
            scoring=scoring_from(args),
            keep=args.keep,
            reading=input_options(args),
            scheduler=args.scheduler,
            progress=progress,
            **options.forecast_options(args),
            **options.fit_options(args),
            **predictor_options(args),
        )
    scored = table.dropna(subset="lead_minutes")
    if scored.empty:
        raise InputError(f"{args.output}: no issue time could be scored: {table['warnings'].iloc[0]}")
    if warned := table.loc[table["warnings"] != "", "issue_time"].nunique():
        pass_on([f"{warned} of the issue times had warnings: see that column of {args.output}"])
    if not args.quiet:
        means = (
            scored.filter(regex="^(lead_minutes|crps|mse|spread|brier|csi)").groupby("lead_minutes").mean()
        )
        print(f"Means over {scored['issue_time'].nunique()} issue times; every score is in {args.output}")
        print(means.reset_index().to_string(index=False, float_format="{:.4g}".format))
