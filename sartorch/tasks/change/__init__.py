"""Change detection: the series, its speckle, the thresholds and the detector."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
