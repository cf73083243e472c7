"""What forecasters take from an ensemble: probabilities, quantiles, rain, and series at places."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
