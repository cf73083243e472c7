"""Radar as agencies deliver it, read into one xarray field in dBZ."""

from bayes_stcar.formats.units import DRY_DBZ, ZR, dbz_to_rate, rate_to_dbz
from bayes_stcar.radar.headers import Catalogue, catalogue
from bayes_stcar.radar.opener import open_radar

__all__ = ["DRY_DBZ", "ZR", "Catalogue", "catalogue", "dbz_to_rate", "open_radar", "rate_to_dbz"]
