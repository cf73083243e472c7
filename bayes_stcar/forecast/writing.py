"""From a fit to a finished nowcast file: members or products, made here or on a Dask cluster."""

import dataclasses
import functools
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

import xarray as xr

from bayes_stcar.errors import InputError, import_extra
from bayes_stcar.forecast.cluster import completed, connected
from bayes_stcar.forecast.ensemble import Ensemble
from bayes_stcar.forecast.fitfile import load_fit
from bayes_stcar.forecast.layout import is_zarr, open_nowcast
from bayes_stcar.forecast.product_file import Products, write_products
from bayes_stcar.forecast.result import Fit
from bayes_stcar.forecast.running import Progress, choose_workers, silent
from bayes_stcar.forecast.stores import ZarrStore, create_zarr, netcdf_store
from bayes_stcar.radar.atomic import atomic_output, check_output


def check_destination(path: Path, *, products: Products | None, scheduler: Any, inputs: Any = ()) -> None:
    """Refuse an output that could not be written, before any work is done for it."""
    check_output(path, inputs)
    if scheduler is not None and products is None and not is_zarr(path):
        raise InputError(f"{path}: Dask workers write Zarr, so the output's name must end in .zarr")
    if is_zarr(path):
        import_extra("zarr", "zarr")


def output_folder(folder: str | PathLike[str]) -> Path:
    """Make a folder for nowcasts if it is not there, and check that it can be written."""
    path = Path(folder).expanduser()
    try:
        path.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path, prefix=".").close()
    except OSError as error:
        raise InputError(f"{folder}: cannot be used as the output folder: {error.strerror}") from error
    return path


def write_nowcast(
    fit: Fit,
    ensemble: Ensemble,
    frame: xr.Dataset,
    path: Path,
    *,
    products: Products | None,
    workers: int | None,
    scheduler: Any,
    progress: Progress,
) -> None:
    """Write the members of `ensemble`, or products of them. The file appears only when it is whole."""
    check_destination(path, products=products, scheduler=scheduler)
    threads = choose_workers(workers, on_cluster=scheduler is not None)
    with connected(scheduler) as client, _members_file(path, products, progress) as target:
        if client is not None:
            create_zarr(target, frame)
            _run_on_cluster(client, fit, ensemble, target.resolve(), threads, progress)
        elif is_zarr(path):
            create_zarr(target, frame)
            ensemble.run(ZarrStore(target), threads, progress)
        else:
            with netcdf_store(target, frame) as store:
                ensemble.run(store, threads, progress)


@contextmanager
def _members_file(path: Path, products: Products | None, progress: Progress) -> Iterator[Path]:
    """Where members go: to the output itself, or to a spool that is reduced to products and deleted."""
    if products is None:
        with atomic_output(path) as partial:
            yield partial
        return
    with _scratch(path) as folder:
        yield folder / "members"
        progress("Making products", 0, 0)
        with open_nowcast(folder / "members") as nowcast:
            write_products(nowcast, path, products)


@contextmanager
def _scratch(beside: Path) -> Iterator[Path]:
    """A folder on the output's own disk: the system's may be in memory, and workers cannot see it."""
    with tempfile.TemporaryDirectory(prefix=f".{beside.name}.", dir=beside.parent) as folder:
        # Workers may run as another user of the same group.
        Path(folder).chmod(beside.parent.stat().st_mode)
        yield Path(folder)


def _run_on_cluster(
    client: Any, fit: Fit, ensemble: Ensemble, store: Path, threads: int, progress: Progress
) -> None:
    stage, done = "Simulating on Dask", 0
    progress(stage, done, ensemble.members)
    with _scratch(store) as folder:
        # A file outlives any worker, which data scattered to the workers would not.
        dataclasses.replace(fit, _priors={}).save(folder / "fit.nc")
        size = ensemble.steps, ensemble.members, ensemble.seed
        task = functools.partial(_write_block, folder / "fit.nc", size, store, threads)
        for count in completed(client, task, ensemble.blocks(ensemble.simulator().block_size)):
            done += count
            progress(stage, done, ensemble.members)


def _write_block(fit_path: Path, size: tuple[int, int, int], store: Path, threads: int, block: range) -> int:
    if not fit_path.exists():
        raise InputError(f"{store.parent}: the Dask workers cannot see this folder; use a shared disk")
    ensemble, _ = load_fit(fit_path)._plan(*size)
    ensemble.run(ZarrStore(store), threads, silent, block)
    return len(block)
