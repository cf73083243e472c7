"""Say what was understood of radar input: format, quantity, times, grid and the latest scan."""

import argparse
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from bayes_stcar.cli.inputs import add_input_options, plan_inputs
from bayes_stcar.cli.messages import for_terminal
from bayes_stcar.errors import InputError
from bayes_stcar.formats import heights, timeline
from bayes_stcar.formats.scan_header import ScanHeader
from bayes_stcar.grids import region
from bayes_stcar.radar import DRY_DBZ
from bayes_stcar.radar.read_request import ReadRequest


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_input_options(parser)


def run(args: argparse.Namespace) -> None:
    request = plan_inputs(args)
    products = request.products
    grid = request.grid
    lines = {
        "input": f"{request.catalogue.name} ({len(products)} file{'s' * (len(products) > 1)})",
        "format": _distinct(product.format for product in products),
        "quantity": _distinct(_quantity(product, request) for product in products),
        "times": _times(request),
        "grid": grid.describe(),
        "projection": "none" if grid.crs is None else str(grid.crs.get("grid_mapping_name", "given as WKT")),
    }
    if grid.crs is not None:
        try:
            lines["covers"] = region.describe_extent(grid)
        except InputError as error:
            lines["covers"] = f"unknown: {error}"
    if levels := sorted({level for product in products for level in product.heights}):
        lines["heights"] = heights.listed(levels)
        if (wanted := request.catalogue.hints.height) is not None:
            lines["heights"] += f"; {levels[heights.pick(levels, wanted)]} is read"
    lines["latest scan"] = _latest(request)
    for label, text in lines.items():
        print(f"{label:<12}{for_terminal(text)}")


def _distinct(texts: Iterable[str]) -> str:
    return "; ".join(list(dict.fromkeys(texts))[:4])


def _quantity(product: ScanHeader, request: ReadRequest) -> str:
    text = f"{product.variable} in {product.unit.text}"
    if product.unit.kind == "depth":
        period = product.period_minutes[-1] if product.period_minutes else request.step_minutes
        text += f" over {period:g} minutes"
    if product.unit.kind in ("depth", "rate"):
        text += f", read as dBZ with Z = {request.zr.a:g} R^{request.zr.b:g}"
    return text


def _times(request: ReadRequest) -> str:
    times, step = request.times, request.step_minutes
    if len(times) == 1 or step is None:
        return f"1 scan, {timeline.show(times[-1])} UTC"
    text = f"{len(times)} scans, {timeline.show(times[0])} to {timeline.show(times[-1])} UTC"
    text += f", every {step:g} minutes"
    slots = timeline.slots(times, 60 * step)
    counts = {
        "missing": max(slots) + 1 - len(slots),
        "repeated or off the step": len(request.chosen) - len(slots),
    }
    return text + "".join(f", {count} {label}" for label, count in counts.items() if count)


def _latest(request: ReadRequest) -> str:
    first = int(np.searchsorted(request.catalogue.times, request.times[-1]))
    (dbz,) = replace(request, chosen=range(first, request.chosen.stop), times=request.times[-1:]).scans()
    missing = np.count_nonzero(np.isnan(dbz))
    if missing == dbz.size:
        return "every pixel is missing"
    wet = np.count_nonzero(dbz > DRY_DBZ)
    counts = {"missing": missing, "dry": dbz.size - missing - wet, "echo": wet}
    shares = ", ".join(f"{count / dbz.size:.1%} {label}" for label, count in counts.items())
    return f"{shares}, up to {np.nanmax(dbz):.1f} dBZ"
