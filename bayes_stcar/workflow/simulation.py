"""Whole scans drawn from a model, by the code that makes the members of a forecast."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from bayes_stcar.errors import InputError
from bayes_stcar.fitting.fit import Fit, record_of
from bayes_stcar.fitting.recipe import PriorsSource, checked_priors, replacements
from bayes_stcar.fitting.registry import resolve_model
from bayes_stcar.models.base import Model, NothingToFitError
from bayes_stcar.motion.labelled import to_velocity
from bayes_stcar.radar.byte_codes import pack, unpack
from bayes_stcar.radar.plain_grid import labelled_scans
from bayes_stcar.radar.window import Window
from bayes_stcar.runtime.arguments import MAX_STEPS, choose_seed, whole_number
from bayes_stcar.runtime.held_warnings import recorded_warnings
from bayes_stcar.runtime.threads import choose_workers, serial_libraries

_SAMPLE = ("chain", "draw")


def simulate(
    model: Any = "multiscale",
    *,
    parameters: Mapping[str, Any] | None = None,
    priors: PriorsSource | None = None,
    scans: int = 12,
    size: int | tuple[int, int] = 128,
    pixel_km: float = 1.0,
    step_minutes: float = 5.0,
    velocity_kmh: tuple[float, float] = (36.0, 12.0),
    wet_share: float = 0.5,
    seed: int | None = None,
) -> xr.Dataset:
    """Draw a sequence of scans from a model, with the code that makes the members of a forecast.

    The multiscale model starts from its own stationary law. The paper's model only says how scans
    change, so it starts from scans of the multiscale model.

    Args:
        model: `"multiscale"` or `"paper"`, or that model's settings. Or a `Fit`: the scans then follow
            its latest one, on its grid and along its motion, under one draw from its posterior.
        parameters: Values by the name of a posterior variable. A number serves for all its elements.
            The other variables are drawn from their priors, given these.
        priors: Replacement priors, as for `fit`.
        scans: How many scans to draw.
        size: Rows and columns, or one number for a square. A `Fit` has no use for this or the next four.
        pixel_km: The side of a pixel.
        step_minutes: The time between scans.
        velocity_kmh: The uniform motion, eastward and northward. It is rounded to whole pixels a step.
        wet_share: The share of the air that has rain at the start.
        seed: The same arguments and seed give the same scans.

    Returns:
        `reflectivity(time, y, x)` in dBZ, the true motion as `u` and `v` in m/s, and the true value of
        each parameter. The paper's parameters for each fitted scan lie along `fitted_time`.

    Raises:
        InputError: An argument is impossible, or names no parameter of the model.

    Example:
        >>> drawn = simulate(parameters={"momentum_32km": 0.5}, size=64, seed=1)
        >>> drawn["reflectivity"].shape
        (12, 64, 64)
    """
    count, random = whole_number("scans", scans, 1, MAX_STEPS), np.random.default_rng(choose_seed(seed))
    given = dict(parameters or {})
    if isinstance(model, Fit):
        if priors:
            raise InputError(
                "a fit is simulated from its posterior, so give priors to fit and not to simulate"
            )
        bound, draw, start = (
            _checked(record_of(model).model),
            _posterior_draw(model, given, random),
            model.scans,
        )
        kept: tuple[slice, ...] = record_of(model).box or (slice(None), slice(None))
    else:
        kind, settings = resolve_model(model)
        own_priors = checked_priors(priors, _checked(kind).name)
        start, motion, kept = _canvas(size, count, pixel_km, step_minutes, velocity_kmh)
        if not 0 < wet_share < 1:
            raise InputError(f"wet_share must lie between 0 and 1, not {wet_share}")
        window = Window(start.values, start["time"].values, float(step_minutes), (float(pixel_km),) * 2)
        bound, draw = _started(kind, settings, window, motion, wet_share, given, own_priors, random)

    # The motion is known here, so it has no error.
    fields = draw_scans(bound, draw.expand_dims(_SAMPLE), count, 1, int(random.integers(2**63)))[0][0]
    times = start["time"].values[-1] + np.timedelta64(round(bound.window.step_minutes * 60e3), "ms") * (
        1 + np.arange(count)
    )
    drawn = (
        start[-1].drop_vars("time").expand_dims(time=times).copy(data=fields).to_dataset(name="reflectivity")
    )
    drawn = drawn.merge(to_velocity(bound.motion, start, bound.window.step_minutes)).isel(
        y=kept[0], x=kept[1]
    )
    return drawn.merge(draw.rename(time="fitted_time") if "time" in draw.dims else draw)


def draw_scans(
    model: Model, draws: xr.Dataset, steps: int, count: int, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return independent sequences `(count, step, row, column)` in dBZ, along the model's own motion.

    The second array says which pixels of the last step came from outside coverage.
    """
    model = dataclasses.replace(
        model, settings=dataclasses.replace(model.settings, independent=True, motion_error_kmh=0.0)
    )
    fields = np.empty((count, steps, *model.window.dbz.shape[1:]), np.float32)

    def keep(member: int, step: int, field: np.ndarray) -> None:
        fields[member, step] = unpack(field if field.dtype == np.uint8 else pack(field))

    with serial_libraries():
        simulator = model.simulator(draws, steps, seed)
        for first in range(0, count, simulator.block_size):
            simulator.run(range(first, min(first + simulator.block_size, count)), keep, choose_workers(None))
        return fields, simulator.from_outside(steps - 1)


def _checked[Kind: (Model, type[Model])](model: Kind) -> Kind:
    if not model.headline:
        raise InputError("advection alone has nothing to simulate; use the multiscale model or the paper's")
    return model


def _canvas(
    size: int | tuple[int, int],
    count: int,
    pixel_km: float,
    step_minutes: float,
    velocity_kmh: tuple[float, float],
) -> tuple[xr.DataArray, np.ndarray, tuple[slice, ...]]:
    """A blank scan with all the air that will cross the grid, its motion, and the grid's place in it."""
    sides = [
        whole_number("size", side, 16, 4096)
        for side in (size if isinstance(size, tuple | list) else [size] * 2)
    ]
    if len(sides) != 2 or np.shape(velocity_kmh) != (2,) or not np.isfinite(velocity_kmh).all():
        raise InputError("size needs one number or two, and velocity_kmh two finite ones")
    if not (0 < pixel_km < math.inf and 0 < step_minutes < math.inf):
        raise InputError(f"`pixel_km` and `step_minutes` must be positive, not {pixel_km} and {step_minutes}")
    shifts = [round(kmh * step_minutes / 60 / pixel_km) for kmh in (-velocity_kmh[1], velocity_kmh[0])]
    shape = [side + abs(shift) * count for side, shift in zip(sides, shifts, strict=True)]
    if max(shape) > 8192:
        raise InputError(f"the air would cross {max(shape)} pixels; use fewer scans or a lower velocity_kmh")
    kept = tuple(
        slice(-side, None) if shift > 0 else slice(side) for side, shift in zip(sides, shifts, strict=True)
    )
    motion = np.broadcast_to(np.array(shifts, np.float32)[:, None, None], (2, *shape)).copy()
    return labelled_scans(np.zeros((1, *shape)), pixel_km, step_minutes), motion, kept


def _started(
    kind: type[Model],
    settings: Any,
    window: Window,
    motion: np.ndarray,
    wet_share: float,
    given: Mapping[str, Any],
    priors: PriorsSource,
    random: np.random.Generator,
) -> tuple[Model, xr.Dataset]:
    """A model that has scans to start from, and its parameters."""
    from bayes_stcar.models.multiscale import Multiscale, MultiscaleModel

    if kind is MultiscaleModel:
        unstarted = MultiscaleModel.without_scans(window, settings, motion)
        draw = _prior_draw(unstarted, given, priors, random)
        return unstarted.started(draw, wet_share, random), draw
    # The earlier scans stand still, so that they need no more air than the canvas has.
    source = MultiscaleModel.without_scans(window, Multiscale(), 0 * motion)
    typical = source.estimate()
    source, count = source.started(typical, wet_share, random), kind.scans_wanted(settings)
    earlier = draw_scans(source, typical.expand_dims(_SAMPLE), count, 1, int(random.integers(2**63)))[0][0]
    times = window.times[0] - np.timedelta64(round(window.step_minutes * 60e3), "ms") * np.arange(count)[::-1]
    try:
        with recorded_warnings():  # They are about fitting the earlier scans, which only lay out the arrays.
            bound = kind.prepare(dataclasses.replace(window, dbz=earlier, times=times), settings, 0 * motion)
    except NothingToFitError as reason:
        raise InputError(
            f"the {kind.name} model cannot start, since {reason}; raise size or wet_share"
        ) from None
    bound = dataclasses.replace(bound, motion=motion)
    return bound, _prior_draw(bound, given, priors, random)


def _prior_draw(
    model: Model, given: Mapping[str, Any], priors: PriorsSource, random: np.random.Generator
) -> xr.Dataset:
    import pymc as pm

    graph = model.pymc_model(replacements(priors, model))
    dims = {
        rv.name: graph.named_vars_to_dims.get(rv.name, ()) for rv in (*graph.free_RVs, *graph.deterministics)
    }
    coords = {dim: list(graph.coords[dim]) for own in dims.values() for dim in own}
    template = xr.Dataset(
        {name: (own, np.zeros([len(coords[dim]) for dim in own])) for name, own in dims.items()}, coords
    )
    fixed = _values(given, template, list(dims), model)
    graph = pm.do(graph, {name: values.values for name, values in fixed.items()}) if fixed else graph
    # The graph is evaluated once, so compiling it would cost more than it saves.
    drawn = pm.draw([graph[name] for name in dims], random_seed=random, mode="FAST_COMPILE")
    return model.with_values(template.copy(data=dict(zip(dims, drawn, strict=True))), fixed)


def _posterior_draw(fit: Fit, given: Mapping[str, Any], random: np.random.Generator) -> xr.Dataset:
    model, posterior = record_of(fit).model, record_of(fit).posterior
    draw = posterior.isel({dim: random.integers(posterior.sizes[dim]) for dim in _SAMPLE}, drop=True)
    # The levels above these were drawn already, so a new value for one of them would change nothing.
    names = [name for name in model.headline if name in draw]
    return model.with_values(draw, _values(given, draw, names, model))


def _values(
    given: Mapping[str, Any], template: xr.Dataset, names: list[str], model: Model
) -> dict[str, xr.DataArray]:
    """Each given parameter in the shape of its variable."""
    values = {}
    for name, value in given.items():
        if name not in names:
            raise InputError(
                f"no parameter that can be set is named {name!r}; choose from {', '.join(names)}"
            )
        try:
            values[name] = template[name].copy(
                data=np.broadcast_to(np.asarray(value, float), template[name].shape).copy()
            )
        except (TypeError, ValueError):
            raise InputError(
                f"{name} needs a number, or numbers of the shape {template[name].shape}"
            ) from None
        low, high = model.ranges.get(name, (-math.inf, math.inf))
        if not ((low < values[name]) & (values[name] < high)).all():
            raise InputError(f"{name} must lie between {low:g} and {high:g}, not {value!r}")
    return values
