"""`bayes-stcar compile`: fill the compile cache by forecasting a small simulated storm."""

import argparse
import itertools
import time
import warnings
from collections.abc import Callable
from functools import partial

from bayes_stcar.datasets import simulated_storm
from bayes_stcar.errors import NowcastWarning
from bayes_stcar.fitting.recipe import fit
from bayes_stcar.products.product_file import Products, make_products
from bayes_stcar.runtime.cache_folders import writable_cache_folder

_SCANS, _MOST_COVARIATES = 8, 4


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "parts", nargs="*", metavar="PART", type=_part, help=f"any of {', '.join(_PARTS)} (all)"
    )


def run(args: argparse.Namespace) -> None:
    with warnings.catch_warnings(action="ignore", category=NowcastWarning):
        for name in args.parts or _PARTS:
            start = time.perf_counter()
            _PARTS[name]()
            print(f"{name}: ready in {time.perf_counter() - start:.0f} s", flush=True)
    if writable_cache_folder() is None:
        warnings.warn(
            "no folder can be written, so nothing was kept; name one in BAYES_STCAR_CACHE",
            NowcastWarning,
            stacklevel=1,
        )


def _part(name: str) -> str:
    if name not in _PARTS:
        raise argparse.ArgumentTypeError(f"{name} is not one of {', '.join(_PARTS)}")
    return name


def _model(model: str) -> None:
    nowcast = fit(simulated_storm(size=96, scans=_SCANS), model=model, seed=1).forecast(2, 2)
    for quantity in ("rain_rate", "accumulation"):
        make_products(nowcast, Products(quantity=quantity, mean=True, output_minutes=2.5))


def _weights() -> None:
    """The weights have a graph for each number of covariates, with guidance and without."""
    storm = simulated_storm(size=64, scans=_SCANS + 2)
    for count, guidance in itertools.product(range(_MOST_COVARIATES + 1), (None, storm)):
        others = {f"field {seed}": simulated_storm(size=64, scans=_SCANS, seed=seed) for seed in range(count)}
        fit(storm[:_SCANS], covariates=others, guidance=guidance, steps=2, seed=1).forecast(2, 2)


_PARTS: dict[str, Callable[[], None]] = {
    "multiscale": partial(_model, "multiscale"),
    "paper": partial(_model, "paper"),
    "weights": _weights,
}
