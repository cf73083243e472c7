"""From a fit to a nowcast in memory."""

import xarray as xr

from bayes_stcar.ensemble.generation import MemoryStore, plan_ensemble
from bayes_stcar.ensemble.output_step import retime, retimed_frame
from bayes_stcar.files.own_files import warnings_attr
from bayes_stcar.fitting.record import FitRecord
from bayes_stcar.runtime.progress import Progress
from bayes_stcar.runtime.threads import choose_workers


def nowcast_in_memory(
    fit: FitRecord,
    size: tuple[int, int, int | None],
    output_minutes: float | None,
    workers: int | None,
    progress: Progress,
) -> tuple[xr.Dataset, list[str]]:
    """The nowcast of `(steps, members, seed)`, and the warnings of its own."""
    ensemble, frame = plan_ensemble(fit, *size)
    threads, simulated = choose_workers(workers), MemoryStore(frame)
    retimed = frame if output_minutes is None else retimed_frame(frame, output_minutes)
    store = simulated if retimed is frame else MemoryStore(retimed)
    cautions = ensemble.run(simulated, threads, progress)
    if store is not simulated:
        retime(simulated.dataset(), retimed["time"].values, store, threads, progress)
    return store.dataset().assign_attrs(warnings_attr([*fit.warnings, *cautions])), cautions
