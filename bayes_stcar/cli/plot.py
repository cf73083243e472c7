"""`bayes-stcar plot`: draw a nowcast."""

import argparse
from pathlib import Path
from typing import Any

import xarray as xr

from bayes_stcar import plot
from bayes_stcar.cli.inputs import add_input_options, list_inputs, pixel_options
from bayes_stcar.cli.products import add_point_options
from bayes_stcar.ensemble.nowcast_file import open_nowcast
from bayes_stcar.errors import InputError
from bayes_stcar.plot.saving import check_picture, save_picture
from bayes_stcar.products.series import point_series
from bayes_stcar.verify.observed_scans import open_observed
from bayes_stcar.verify.scoring import Scoring, score_nowcast

_SCORE_KINDS = ("skill", "reliability", "rank-histogram")
_OPTIONS_OF_KIND = {
    "overview": ("threshold", "leads"),
    "members": ("leads",),
    "probability": ("threshold", "leads"),
    "animation": ("threshold",),
    "fan": ("point", "lonlat"),
    "skill": ("threshold",),
    "reliability": ("threshold",),
    "rank-histogram": (),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("nowcast", type=Path, metavar="NOWCAST", help="a file written by the nowcast command")
    add("-o", "--output", type=Path, metavar="PICTURE", help="PNG, PDF, SVG or GIF (named after NOWCAST)")
    add(
        "--kind",
        choices=_OPTIONS_OF_KIND,
        help="by default an overview; an animation for a GIF; a fan chart if a point is given",
    )
    add("--observed", dest="inputs", nargs="+", default=[], metavar="SCANS", help="the scans that followed")
    add("--threshold", type=float, metavar="DBZ", help="of the probability (20)")
    add("--leads", type=float, nargs="+", metavar="MIN", help="the lead times to show")
    add_point_options(parser.add_mutually_exclusive_group())
    add_input_options(parser, inputs=False, at=False)


def run(args: argparse.Namespace) -> None:
    kind, inputs = _kind(args), [args.nowcast, *args.inputs]
    ending = ("" if kind == "overview" else f"-{kind}") + (".gif" if kind == "animation" else ".png")
    output = args.output or args.nowcast.parent / f"{args.nowcast.stem}{ending}"
    with open_nowcast(args.nowcast) as nowcast:
        check_picture(output, inputs, moving=kind == "animation")
        observed = open_observed(nowcast, list_inputs(args), **pixel_options(args)) if args.inputs else None
        save_picture(_draw(kind, nowcast, observed, args), output, inputs)
    print(output)


def _kind(args: argparse.Namespace) -> str:
    has_point, is_gif = args.point or args.lonlat, args.output and args.output.suffix.lower() == ".gif"
    kind = args.kind or ("fan" if has_point else "animation" if is_gif else "overview")
    for option in ("threshold", "leads", "point", "lonlat"):
        if getattr(args, option) is not None and option not in _OPTIONS_OF_KIND[kind]:
            raise InputError(f"--{option} does not apply to --kind {kind}")
    if kind == "fan" and not has_point:
        raise InputError("--kind fan needs --point or --lonlat")
    if kind in _SCORE_KINDS and not args.inputs:
        raise InputError(f"--kind {kind} needs --observed")
    return kind


def _draw(kind: str, nowcast: xr.Dataset, observed: xr.DataArray | None, args: argparse.Namespace) -> Any:
    if kind == "fan":
        fields: list[Any] = [nowcast] if observed is None else [nowcast, observed]
        return plot.fan_chart(
            *(point_series(field, *(args.point or args.lonlat), lonlat=bool(args.lonlat)) for field in fields)
        )
    draw = getattr(plot, kind.replace("-", "_"))
    if kind in _SCORE_KINDS:
        scoring = Scoring() if args.threshold is None else Scoring(thresholds_dbz=(args.threshold,))
        return draw(score_nowcast(nowcast, observed, scoring))
    options = {"threshold": args.threshold, "lead_minutes": args.leads}
    return draw(nowcast, observed, **{name: value for name, value in options.items() if value is not None})
