"""Bayesian radar nowcasting with space-time conditional autoregressive (STCAR) models.

    import bayes_stcar

    scans = bayes_stcar.open_radar("radar/")
    fit = bayes_stcar.fit(scans)
    nowcast = fit.forecast(steps=12, members=24)

`__init__.pyi` lists the public names. Each is imported on first use, so a command loads only what it runs.
"""

import lazy_loader

from bayes_stcar.runtime import cache_folders as _folders

__version__ = "0.2.0"

_folders.redirect_pytensor()

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
