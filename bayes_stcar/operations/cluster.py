"""Work on a Dask cluster whose workers see the same file system as this process."""

import itertools
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from bayes_stcar.errors import InputError, import_extra
from bayes_stcar.runtime.memory import reusing_memory

_CONNECT_SECONDS = 10
_SPARE_TASKS = 2


@contextmanager
def connected(scheduler: Any) -> Iterator[Any]:
    """A client for a scheduler's address. A client that is passed in is left open, and None stays None."""
    if scheduler is None or hasattr(scheduler, "submit"):
        yield scheduler
        return
    distributed = import_extra("distributed", "dask")
    try:
        client = distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"no Dask scheduler answers at {scheduler} ({error})") from error
    with client:
        yield client


def completed[Task, Result](
    client: Any, function: Callable[[Task], Result], tasks: Iterable[Task]
) -> Iterator[Result]:
    """The result of `function` for each task, as they finish: on the cluster, or here if `client` is None.

    Dask repeats the task of a worker that dies, so `function` must be safe to run twice. Tasks are
    drawn only a little ahead of the workers, so they may be large and many.
    """
    if client is None:
        yield from map(function, tasks)
        return
    distributed = import_extra("distributed", "dask")
    waiting, pending = iter(tasks), set[Any]()
    try:
        while True:
            room = sum(client.nthreads().values()) + _SPARE_TASKS - len(pending)
            for task in itertools.islice(waiting, max(room, 0)):
                with warnings.catch_warnings():
                    # Dask advises scattering large tasks, but scattered data dies with its worker.
                    warnings.filterwarnings("ignore", "Sending large graph")
                    pending.add(client.submit(_on_worker, function, task, pure=False))
            if not pending:
                return
            with client.as_current():
                done, pending = distributed.wait(pending, return_when="FIRST_COMPLETED")
            for future in done:
                yield future.result()
    except distributed.KilledWorker as error:
        raise InputError("Dask workers died repeatedly on one task; give them more memory") from error
    except distributed.client.FutureCancelledError as error:
        raise InputError(f"the Dask scheduler dropped the work ({error.reason})") from error
    finally:
        if pending and client.status == "running":
            client.cancel(pending)


def _on_worker[Task, Result](function: Callable[[Task], Result], task: Task) -> Result:
    with reusing_memory():
        return function(task)
