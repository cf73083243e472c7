"""Rain summed through time over one region, for readers that go forward."""

import numpy as np

from bayes_stcar.ensemble.moving_fields import MovingFields, Region
from bayes_stcar.formats.units import ZR, dbz_to_rate
from bayes_stcar.motion.between import members_last, rate_integral


class RunningTotal:
    """The mm from the start of `fields` to a time. It holds two fields, however many steps it has summed.

    With no motion, a field's rate holds for the step that it ends. A missing step adds nothing.
    """

    _before: tuple[np.ndarray, np.ndarray]
    _whole: tuple[np.ndarray, np.ndarray] | None

    def __init__(self, fields: MovingFields, zr: ZR, member: slice, region: Region) -> None:
        self._fields, self._zr, self._member, self._region = fields, zr, member, region
        self._restart()

    def until(self, time: np.datetime64) -> tuple[np.ndarray, np.ndarray]:
        """The total `(member, row, column)`, and the latest step that it lacks, or -1."""
        step, part = self._fields.locate(time)
        if step < self._step:
            self._restart()
        while self._step < step:
            if self._step >= 0:
                self._before = self._with_step(1.0)
            self._advance()
        return self._with_step(part)

    def _restart(self) -> None:
        self._step = -1
        self._before = (np.zeros((), np.float32), np.full((), -1, np.int16))
        self._whole = None
        self._early = self._late = self._rate(-1) if self._fields.velocity is not None else np.empty(0)

    def _advance(self) -> None:
        self._early, self._late = self._late, self._rate(self._step + 1)
        self._step, self._whole = self._step + 1, None

    def _rate(self, step: int) -> np.ndarray:
        rate = dbz_to_rate(self._fields.read(self._member, step, self._region.box), self._zr)
        return rate if self._fields.velocity is None else members_last(rate)

    def _with_step(self, part: float) -> tuple[np.ndarray, np.ndarray]:
        if part == 1 and self._whole is not None:
            return self._whole
        if self._fields.velocity is None:
            depth = self._late * np.float32(part)
        else:
            shift = self._fields.shift(self._step, self._region)
            depth = rate_integral(self._early, self._late, shift, part, self._region.corner)
        depth *= np.float32(self._fields.minutes(self._step) / 60)
        missing = np.isnan(depth)
        np.copyto(depth, 0, where=missing)
        depth += self._before[0]
        result = depth, np.where(missing, np.int16(self._step), self._before[1])
        if part == 1:
            self._whole = result
        return result
