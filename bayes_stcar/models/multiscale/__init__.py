"""The multiscale STCAR model: the paper's growth equation on pixels, with coefficients by spatial scale."""

from bayes_stcar.models.multiscale.model import MultiscaleModel
from bayes_stcar.models.multiscale.settings import Multiscale

__all__ = ["Multiscale", "MultiscaleModel"]
