"""Placing a model's own cells, such as ICON's, by longitudes and latitudes that may be in other files."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from bayes_stcar.errors import InputError
from bayes_stcar.files.faults import reading
from bayes_stcar.formats import readers
from bayes_stcar.formats.packing import Packing
from bayes_stcar.formats.stack import Stack
from bayes_stcar.grids.pixel_layout import Layout
from bayes_stcar.grids.scattered import Scattered


class UnplacedError(InputError):
    """Cells whose centres have not been found. A file that holds them may come later."""


class CellCentres:
    """The meshes that have been found so far. A mesh is known by its number of cells."""

    def __init__(self) -> None:
        self._meshes: dict[int, Scattered] = {}
        self._searched: dict[tuple[Any, ...], dict[str, np.ndarray]] = {}

    def placed(self, stack: Stack, source: Any, others: Iterable[Any]) -> Stack:
        """The stack on rows and columns. The centres are sought in its source, beside it, and in `others`."""
        if not stack.cells:
            return stack
        if stack.cells not in self._meshes:
            self._meshes[stack.cells] = self._mesh(stack.cells, chain([source], _beside(source), others))
        mesh = self._meshes[stack.cells]

        def read(indices: Sequence[int], rows: slice, columns: slice) -> Iterator[tuple[np.ndarray, Packing]]:
            for stored, packing in stack.read(indices, slice(0, 1), slice(0, stack.cells)):
                yield mesh.on_grid(stored[..., 0, :], rows, columns), packing

        return replace(stack, layout=Layout.of(mesh.grid), read=read, cells=0)

    def _mesh(self, count: int, sources: Iterable[Any]) -> Scattered:
        found: dict[str, np.ndarray] = {}
        for source in sources:
            with suppress(InputError), reading(readers.name_of(source)):
                # While the centres are absent, each file of a run would search all the others again.
                version = source.stat().st_mtime_ns if isinstance(source, Path) else id(source)
                if (key := (readers.name_of(source), version, count)) not in self._searched:
                    self._searched[key] = readers.read_centres(source, count)
                found = self._searched[key] | found
            if len(found) == 2:
                self._searched.clear()
                return Scattered(found["x"], found["y"])
        raise UnplacedError(
            f"its {count:,} cells have no rows and columns: put the model's clat and clon files, "
            "or its grid file, beside it"
        )


def _beside(source: Any) -> Iterator[Path]:
    """DWD delivers the centres in the folder of the fields, or in folders of their own next to it."""
    if isinstance(source, Path):
        for pattern in ("*cl[ao][tn]*", "../cl[ao][tn]/*", "*grid*.nc"):
            yield from sorted(source.absolute().parent.glob(pattern, case_sensitive=False))
