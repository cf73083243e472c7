"""Adding up the sums of one issue time after another, by system and lead time."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import xarray as xr

from bayes_stcar.errors import InputError
from bayes_stcar.files import faults
from bayes_stcar.files.faults import warn
from bayes_stcar.formats.timeline import show
from bayes_stcar.grids.grid import Grid, grid_of
from bayes_stcar.products.places.weights import Weights, place_weights
from bayes_stcar.verify.case import Case, prepare, times_wanted
from bayes_stcar.verify.reading import contents
from bayes_stcar.verify.reading.forecast_files import Stored
from bayes_stcar.verify.reading.observed_scans import ScanArchive, lead_minutes
from bayes_stcar.verify.reading.overlap import in_projection_of, shared
from bayes_stcar.verify.reading.schedule import is_due
from bayes_stcar.verify.scores import tally
from bayes_stcar.verify.scores.score_dataset import labelled, score_dataset, sizes_of, with_running_sum
from bayes_stcar.verify.scores.sums import Sums, add_to
from bayes_stcar.verify.settings import Rules


class Pool:
    """The sums of each system at each lead."""

    def __init__(self, rules: Rules, systems: int, places: Any, *, by_place: bool) -> None:
        self._rules, self._places, self._by_place = rules, places, by_place
        self._sums: list[dict[float, Sums]] = [{} for _ in range(systems)]
        self._sizes: list[set[int]] = [set() for _ in range(systems)]
        self._kinds: list[set[frozenset[str]]] = [set() for _ in range(systems)]
        self._due: set[float] = set()
        self._weights: tuple[Grid, Weights] | None = None
        self.issued: list[np.datetime64] = []

    def add(self, issue: Sequence[Stored], archive: ScanArchive) -> None:
        """Add all of an issue time, or none of it if a file turns out to be damaged."""
        with ExitStack() as files:
            opened = [files.enter_context(one.opened(self._rules.zr, archive.step_minutes)) for one in issue]
            forecasts = shared([in_projection_of(archive.grid, one) for one in opened], archive.box)
            scans = archive.at(forecasts[0], times_wanted(forecasts, self._rules))
            with _damage_named(issue):
                case = prepare(forecasts, scans, self._rules)
                found = list(self._tally(case, issue))
        for lead, step in zip(lead_minutes(case.truth).round(2).tolist(), found, strict=True):
            for system, sums in enumerate(step):
                add_to(self._sums[system].setdefault(lead, {}), sums)
                self._sizes[system].add(case.forecasts[system].size)
                self._kinds[system].add(frozenset(name for name, _ in sums))
        self._due.update(lead_minutes(forecasts[0])[is_due(forecasts[0])].round(2).tolist())
        self.issued.append(issue[0].issued)

    def _tally(self, case: Case, issue: Sequence[Stored]) -> Any:
        if self._places is None:
            return tally.pixel_sums(case)
        for stored, forecast in zip(issue, case.forecasts, strict=True):
            if isinstance(forecast, contents.Maps) and not forecast.has_mean:
                raise InputError(
                    "scores over places need the members or their mean, but it holds only "
                    "probabilities or quantiles of pixels",
                    file=stored.name,
                )
        grid = grid_of(case.truth)
        if self._weights is None or not (
            grid.same_pixels(self._weights[0]) and grid.same_projection(self._weights[0])
        ):
            self._weights = grid, place_weights(case.truth, self._places)
        return tally.place_sums(case, self._weights[1].shares, apart=self._by_place)

    def scores(self, labels: Sequence[str]) -> xr.Dataset:
        leads = sorted(self._sums[0])
        coords: dict[str, Any] = {"lead_minutes": leads}
        if self._by_place:
            coords["place"] = [place.name for place in self._places]
        unbroken = np.array(leads) < min(self._due - set(leads), default=np.inf)
        results = []
        for sums, sizes, kinds in zip(self._sums, self._sizes, self._kinds, strict=True):
            rows = [sums[lead] for lead in leads]
            if len(ranked := sizes_of(rows, "rank_histogram")) > 1:
                warn(
                    f"the forecasts have from {min(sizes)} to {max(sizes)} members: the rank histogram is of "
                    f"those with {ranked.most_common(1)[0][0]}"
                )
            if len(kinds) > 1:
                warn("the files do not all hold the same products, so each score pools those that allow it")
            scores = score_dataset(rows, self._rules, coords, sorted(set().union(*self._sizes)))
            scores = with_running_sum(scores, "lead_minutes", unbroken)
            members = ((), max(sizes), {"long_name": "members of the largest ensemble", "units": "1"})
            results.append(scores.assign(members=members))
        scores = results[0] if len(results) == 1 else _side_by_side(results, labels)
        if not scores["pixels"].any():
            warn("nothing could be scored: all was missing or came from outside coverage (`include_outside`)")
        if self._places is not None:
            scores = scores.rename(pixels="places")
            scores["places"].attrs["long_name"] = "means over a place that were scored"
        span = {"first_issue_time": show(self.issued[0]), "last_issue_time": show(self.issued[-1])}
        return scores.assign_attrs(span, issue_times=len(self.issued))


def _side_by_side(results: Sequence[xr.Dataset], labels: Sequence[str]) -> xr.Dataset:
    """A score that one system's files do not allow is NaN for it."""
    every = {name: score for result in results for name, score in result.data_vars.items()}
    filled = [
        result.assign(
            {name: xr.full_like(score, np.nan, float) for name, score in every.items() if name not in result}
        )
        for result in results
    ]
    joined = xr.concat(filled, "system", data_vars="all", coords="minimal", compat="override", join="outer")
    return labelled(joined.assign_coords(system=list(labels)))


def names_of(issue: Sequence[Stored]) -> str:
    """What an error calls the forecasts of an issue time, if either may be at fault."""
    return " or ".join(one.name for one in issue)


@contextmanager
def _damage_named(issue: Sequence[Stored]) -> Iterator[None]:
    """Pixels are read late, so a damaged chunk shows only while it is scored."""
    try:
        yield
    except InputError:
        raise
    except Exception:
        with faults.reading(names_of(issue)):
            raise
