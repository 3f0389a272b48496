"""Files to scenes and back. Units, band layouts and nodata are dealt with here and nowhere else."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
