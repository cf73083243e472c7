"""A hindcast's table on disk, from which a later run resumes."""

import dataclasses
import json
import time
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from bayes_stcar import __version__
from bayes_stcar.errors import InputError
from bayes_stcar.files.atomic import atomic_output
from bayes_stcar.files.csv_file import unguarded, write_csv
from bayes_stcar.runtime.arguments import choose_seed
from bayes_stcar.verify.settings import Scoring

_KEY, _NOTES = ["issue_time", "lead_minutes"], ["model", "warnings", "release"]
_OPTIONAL = ("covariates", "guidance")
"""Settings that are recorded only if they are given."""
_FORMAT_VERSION = 2
_RELEASE_OF_FORMAT_1 = "0.1.0"
_WORK_PER_SAVE = 20
"""The table is replaced whole, so that it is never torn. A long one is therefore saved less often."""


class Ledger:
    """The rows so far. As a context manager it saves them however the block ends.

    Args:
        path: The CSV file.
        settings: What the scores depend on. Rows made with other settings are refused.
        seed: The user's seed. Without one, the earlier run's is used or a new one is drawn.
        last_scan: Where the archive ends now.
        horizon: A forecast with less archive than this after it is not scored to its end.
    """

    def __init__(
        self,
        path: Path,
        settings: dict[str, Any],
        seed: int | None,
        last_scan: np.datetime64,
        horizon: np.timedelta64,
    ) -> None:
        self._path, self._parts, self._save_after = path, list[pd.DataFrame](), 0.0
        self._done: set[pd.Timestamp] = set()
        self._unsaved = False
        record_path = path.with_name(path.name + ".json")
        record = json.loads(json.dumps(settings, default=_plain))
        if path.exists() and path.stat().st_size:
            earlier, rows = self._read(record_path)
            earlier = self._upgraded(earlier, record)
            seed = earlier["seed"] if seed is None else seed
            wanted = dict.fromkeys(_OPTIONAL) | record | {"seed": seed}
            if changed := [name for name, value in wanted.items() if earlier.get(name) != value]:
                raise InputError(
                    f"{path}: it holds a hindcast with other {changed[0]}; repeat the settings in "
                    f"{record_path.name}, or choose another output"
                )
            self._resume(rows, np.datetime64(earlier["last_scan"]), last_scan, horizon)
        self.seed = choose_seed(seed)
        record |= {"seed": self.seed, "last_scan": str(last_scan), "format_version": _FORMAT_VERSION}
        with atomic_output(record_path) as partial:
            partial.write_text(json.dumps(record, indent=1))

    def __contains__(self, issued: np.datetime64) -> bool:
        return pd.Timestamp(issued).floor("s") in self._done

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._unsaved:
            self._save()

    def add(self, rows: pd.DataFrame) -> None:
        self._parts.append(rows.assign(release=__version__))
        self._unsaved = True
        if time.monotonic() >= self._save_after:
            self._save()

    def table(self) -> pd.DataFrame:
        """The table as the file holds it, so that a resumed run returns what an unbroken one would."""
        rows = pd.read_csv(self._path, dtype=dict.fromkeys(_NOTES, str))
        rows["issue_time"] = pd.to_datetime(rows["issue_time"], format="ISO8601", utc=True).dt.tz_convert(
            None
        )
        rows["warnings"] = rows["warnings"].fillna("").map(unguarded)
        return rows.assign(release=rows.get("release", _RELEASE_OF_FORMAT_1))

    def _read(self, record_path: Path) -> tuple[dict[str, Any], pd.DataFrame]:
        try:
            earlier = json.loads(record_path.read_text())
            if not {"seed", "last_scan"} <= set(earlier):
                raise KeyError("seed")
            return earlier, self.table()
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise InputError(
                f"{self._path}: it is not a hindcast table with its {record_path.name}, "
                "so it is neither resumed nor overwritten"
            ) from error

    def _upgraded(self, earlier: dict[str, Any], record: dict[str, Any]) -> dict[str, Any]:
        """An earlier run's record, in which what was then a default stands for today's default."""
        version = earlier.get("format_version", 1)
        if version not in range(1, _FORMAT_VERSION + 1):
            raise InputError(
                f"{self._path}: hindcast format {version} is newer than this release reads "
                f"({_FORMAT_VERSION}); upgrade bayes_stcar"
            )
        if "independent" in record["settings"] and isinstance(earlier.get("settings"), dict):
            # Before that setting was there, members always came in pairs.
            earlier = earlier | {"settings": {"independent": False} | earlier["settings"]}
        if "align_guidance" in record["settings"] and isinstance(earlier.get("settings"), dict):
            # A run from before this setting had no guidance, so it made no difference.
            later = {"align_guidance": record["settings"]["align_guidance"]}
            earlier = earlier | {"settings": later | earlier["settings"]}
        fitted = record["settings"] | {"motion_error_kmh": None} == record["settings"]
        if (
            version == 1
            and fitted
            and earlier.get("settings") == record["settings"] | {"motion_error_kmh": 4}
        ):
            return earlier | {"settings": record["settings"]}
        return earlier

    def _resume(
        self, rows: pd.DataFrame, earlier_end: np.datetime64, end: np.datetime64, horizon: np.timedelta64
    ) -> None:
        # In an archive that has grown, the forecasts that ran past its end can now be scored further.
        cut_short = (rows["issue_time"] + horizon > earlier_end) & (end > earlier_end)
        self._parts = [rows[~cut_short]]
        self._done = set(self._parts[0]["issue_time"])
        if cut_short.any():
            self._save()

    def _save(self) -> None:
        start = time.monotonic()
        rows = pd.concat(self._parts, ignore_index=True).sort_values(_KEY)
        columns = [*_KEY, *(name for name in rows if name not in _KEY + _NOTES), *_NOTES]
        self._parts = [rows]
        with atomic_output(self._path) as partial:
            write_csv(
                rows[columns], partial, index=False, float_format="%.9g", date_format="%Y-%m-%dT%H:%M:%SZ"
            )
        self._unsaved = False
        self._save_after = time.monotonic() + _WORK_PER_SAVE * (time.monotonic() - start)


def _plain(value: Any) -> Any:
    if isinstance(value, Scoring):
        # What is not set is not recorded, so a table from before that option still resumes.
        return {name: setting for name, setting in vars(value).items() if setting is not None}
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return dataclasses.asdict(value)
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else str(value)
