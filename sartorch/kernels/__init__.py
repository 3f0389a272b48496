"""Native per-pixel arithmetic, its CPU and CUDA launchers, and the choice of back end."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
