"""What one live cycle writes: its nowcast, and then what is made from the members."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import xarray as xr

from bayes_stcar.ensemble.nowcast_file import open_nowcast
from bayes_stcar.errors import InputError
from bayes_stcar.files.atomic import workspace
from bayes_stcar.fitting.fit import Fit
from bayes_stcar.products.product_file import Products, write_products


@dataclass(frozen=True)
class Outputs:
    """What each cycle writes. `writing` holds the options of `Fit.write_forecast`."""

    writing: dict[str, Any]
    places: Any
    also: Callable[[xr.Dataset], None] | None

    def write(self, fit: Fit, path: Path) -> tuple[Path | None, list[str]]:
        """Write the nowcast and then the rest. Give the table, and what failed once the nowcast was there."""
        products, minutes = self.writing["products"], self.writing["output_minutes"]
        if not (self.places or self.also):
            fit.write_forecast(path, **self.writing)
            return None, []
        with workspace(path) as scratch:
            if products is None:
                fit.write_forecast(members := path, **self.writing)
            else:
                products = replace(products, output_minutes=minutes or products.output_minutes)
                members = scratch / "members.nc"
                plain: dict[str, Any] = self.writing | {"products": None, "output_minutes": None}
                fit.write_forecast(members, **plain)
            with open_nowcast(members) as nowcast:
                if products is not None:
                    write_products(nowcast, path, products)
                return self._from_members(nowcast, products, path)

    def _from_members(
        self, nowcast: xr.Dataset, products: Products | None, path: Path
    ) -> tuple[Path | None, list[str]]:
        from bayes_stcar.products.places.tables import write_place_table

        table, faults = None, []
        try:
            if self.places:
                target = path.with_name(path.name.replace("nowcast", "places")).with_suffix(".csv")
                write_place_table(nowcast, self.places, products, target)
                table = target
        except Exception as error:
            faults.append(f"no table: {reason_of(error)}")
        try:
            if self.also:
                self.also(nowcast)
        except Exception as error:
            faults.append(reason_of(error))
        return table, faults


def reason_of(error: Exception) -> str:
    return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
