"""`bayes-stcar verify`: score a nowcast against the scans that followed it."""

import argparse
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from bayes_stcar.cli.inputs import add_input_options, list_inputs, pixel_options
from bayes_stcar.ensemble.nowcast_file import open_nowcast
from bayes_stcar.errors import InputError
from bayes_stcar.radar.georeference import CF_ATTRS
from bayes_stcar.storage.atomic import atomic_output, check_output
from bayes_stcar.storage.csv_file import write_csv
from bayes_stcar.verify.observed_scans import open_observed
from bayes_stcar.verify.scoring import Scoring, score_nowcast, score_table


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("nowcast", type=Path, metavar="NOWCAST", help="a file written by the nowcast command")
    add("-o", "--output", type=Path, metavar="OUT", help="*.csv for the table, or *.nc for every score")
    add("inputs", nargs="+", metavar="OBSERVED", help="the scans that followed: files, folders or globs")
    add_input_options(parser, inputs=False, at=False)
    add_scoring_options(parser)


def add_scoring_options(parser: argparse.ArgumentParser) -> None:
    """The options that `scoring_from` reads."""
    add, usual = parser.add_argument_group("scores").add_argument, Scoring()
    numbers: dict[str, Any] = {"type": float, "nargs": "+"}
    add("--thresholds", **numbers, default=usual.thresholds_dbz, metavar="DBZ", help="events %(default)s")
    add("--scales", **numbers, default=usual.scales_km, metavar="KM", help="FSS windows %(default)s")
    add("--floor", type=float, default=usual.floor_dbz, metavar="DBZ", help="weaker is dry (%(default)s)")
    add("--include-outside", action="store_true", help="also score air that came from outside coverage")


def scoring_from(args: argparse.Namespace) -> Scoring:
    """What the options ask to be scored, checked."""
    return Scoring(
        thresholds_dbz=tuple(args.thresholds),
        scales_km=tuple(args.scales),
        floor_dbz=args.floor,
        include_outside=args.include_outside,
    )


def run(args: argparse.Namespace) -> None:
    scoring, inputs = scoring_from(args), [args.nowcast, *args.inputs]
    if args.output:
        check_output(args.output, inputs)
        if args.output.suffix.lower() not in (".csv", ".nc"):
            raise InputError(f"{args.output}: scores are written as .csv or .nc")
    with open_nowcast(args.nowcast) as nowcast:
        observed = open_observed(nowcast, list_inputs(args), **pixel_options(args))
        scores = score_nowcast(nowcast, observed, scoring)
        unobserved = nowcast.sizes["time"] - scores.sizes["time"]
    table = score_table(scores)
    if args.output:
        with atomic_output(args.output, inputs=inputs) as partial:
            if args.output.suffix.lower() == ".csv":
                write_csv(table, partial, float_format="%.6g")
            else:
                _write_netcdf(scores, partial)
    # Leads run across, since there are more scores than a terminal has room for.
    print(table.T.to_string(float_format=_figure, na_rep="-", line_width=120))
    if unobserved:
        print(f"No scan was observed at {unobserved} of the valid times.")
    print(f"\n{_calibration(scores)}")


def _write_netcdf(scores: xr.Dataset, path: Path) -> None:
    scores = scores.copy()
    for score in scores.data_vars.values():
        if score.attrs["units"] == "dBZ2":  # CF's units have no square of a logarithmic unit.
            score.attrs = {"long_name": f"{score.attrs['long_name']}, in dBZ squared"}
    # CF allows neither missing values nor strings in an axis, but labels may be arrays of characters.
    encoding = {dim: {"dtype": "S1"} if dim == "arrays" else {"_FillValue": None} for dim in scores.dims}
    scores.assign_attrs(CF_ATTRS, title="Scores of a radar nowcast").to_netcdf(
        path, engine="netcdf4", encoding=encoding
    )


def _calibration(scores: xr.Dataset) -> str:
    hits = scores["observed_frequency"] * scores["forecast_count"]
    total = scores[["forecast_count", "rank_histogram"]].assign(hits=hits).sum("time")
    frequency = total["hits"] / total["forecast_count"].where(total["forecast_count"] > 0)
    reliability = pd.DataFrame(
        frequency.values,
        index=[f"> {threshold:g} dBZ" for threshold in scores["threshold"].values],
        columns=[f"{centre - 0.05:.1f}-{centre + 0.05:.1f}" for centre in scores["probability"].values],
    )
    ranks = total["rank_histogram"].values
    shares = " ".join(f"{share:.1f}" for share in 100 * ranks / ranks.sum()) if ranks.any() else "no rain"
    return (
        "Observed frequency by forecast probability, all leads:\n"
        f"{reliability.to_string(float_format='%.2f', na_rep='-')}\n\n"
        f"Rank histogram in %, all leads (flat is {100 / ranks.size:.1f}):\n{shares}"
    )


def _figure(value: float) -> str:
    return f"{value:.0f}" if value >= 1000 else f"{value:.3g}" if value >= 1 else f"{value:.3f}"
