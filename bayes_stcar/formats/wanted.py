"""What a CF or GRIB file is read for, and how the user can steer that."""

from dataclasses import dataclass, field
from enum import Enum

from bayes_stcar.errors import InputError
from bayes_stcar.files.faults import NotRadarError
from bayes_stcar.formats.hints import Hints
from bayes_stcar.formats.units import Unit, parse_unit

_UNIT_EXAMPLES = "mm, m, kg m-2, mm/h, mm/15min or dBZ"


class Use(Enum):
    """The uses of a field. Each value is the options that name its variable and its unit."""

    SCANS = ("`variable`", "`units`")
    GUIDANCE = ("`guidance_variable`", "`guidance_units`")
    FORECAST = ("`forecast_variable`", "")
    COVARIATE = ("", "")
    GROUND = ("FILE:VARIABLE", "")


@dataclass(frozen=True)
class Wanted:
    """The variable to read. Only a covariate or a ground map may be anything but rain or reflectivity."""

    use: Use
    hints: Hints = field(default_factory=Hints)

    def __post_init__(self) -> None:
        if (units := self.hints.units) is not None and parse_unit(units) is None:
            raise InputError(f"{self.use.value[1]} {units!r} is not a unit such as {_UNIT_EXAMPLES}")

    @property
    def advice(self) -> str:
        """How to name a variable that was not recognised."""
        return f"name one with {' and '.join(filter(None, self.use.value))}"

    @property
    def takes_cells(self) -> bool:
        """Whether the field may be on cells with no rows and columns, such as ICON's triangles."""
        return self.use in (Use.GUIDANCE, Use.COVARIATE)

    def unit(self, stated: str, variable: str) -> Unit:
        """The user's unit, or else the one that the file states."""
        if self.use is Use.SCANS:
            return self.hints.unit(stated, variable)
        if (unit := parse_unit(self.hints.units or stated)) is None:
            fault = f"is in {stated!r}, which is not rain or reflectivity" if stated else "has no units"
            choose, give = self.use.value
            remedy = f", or give {give} ({_UNIT_EXAMPLES})" if give else ""
            raise NotRadarError(f"{variable!r} {fault}: choose another with {choose}{remedy}")
        return unit
