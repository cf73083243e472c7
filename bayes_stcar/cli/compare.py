"""`bayes-stcar compare`: the point estimate beside the Bayesian fit."""

import argparse
from pathlib import Path

import pandas as pd

from bayes_stcar import plot
from bayes_stcar.cli import options
from bayes_stcar.cli.inputs import add_input_options, list_inputs, pixel_options
from bayes_stcar.cli.predictor_options import add_ground_option, ground_paths
from bayes_stcar.cli.progress import shown_progress
from bayes_stcar.cli.verify import add_scoring_options, scoring_from
from bayes_stcar.files.atomic import atomic_output, check_output
from bayes_stcar.files.csv_file import write_csv
from bayes_stcar.files.endings import CSV, check_ending
from bayes_stcar.fitting.upwind import radar_step
from bayes_stcar.plot.saving import check_picture, save_picture
from bayes_stcar.radar import open_radar
from bayes_stcar.runtime.lead_time import LeadTime
from bayes_stcar.workflow.comparison import compare
from bayes_stcar.workflow.holdout import scans_needed


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "The latest --steps or --minutes are held back from both fits, then forecast and scored."
    add = parser.add_argument
    add("-o", "--output", type=Path, metavar="FIGURE", help="also draw the comparison: PNG, PDF or SVG")
    add("--table", type=Path, metavar="OUT.csv", help="also write the parameters and the skill as one table")
    add("-q", "--quiet", action="store_true", help="show no progress")
    add_ground_option(add)
    add_input_options(parser)
    options.add_forecast_options(parser, method=False)
    add_scoring_options(parser)


def run(args: argparse.Namespace) -> None:
    fitting, forecasting, scoring = (
        options.fit_options(args),
        options.forecast_options(args),
        scoring_from(args),
    )
    inputs = [*args.inputs, *ground_paths(args)]
    if args.output:
        check_picture(args.output, inputs)
    if args.table:
        check_output(args.table, inputs)
        check_ending(args.table, "the table", CSV)
    with shown_progress(quiet=args.quiet) as progress:
        found = list_inputs(args)
        steps = LeadTime(args.steps, args.minutes).steps_of(radar_step(found, args.at))
        scans = open_radar(
            found, at=args.at, last=scans_needed(fitting["model"], steps), **pixel_options(args)
        )
        forecasting |= {"steps": steps, "minutes": None}
        result = compare(
            scans, ground=args.ground, scoring=scoring, progress=progress, **fitting, **forecasting
        )
    print(result)
    if args.table:
        skill = result.skill.T.assign(at="").set_index("at", append=True).rename_axis(["parameter", "at"])
        with atomic_output(args.table, inputs=args.inputs) as partial:
            write_csv(pd.concat([result.parameters, skill]), partial, float_format="%.9g")
    if args.output:
        save_picture(plot.comparison(result), args.output, args.inputs)
