"""Despeckling, inverse problems and change detection for synthetic aperture radar."""

import lazy_loader

from sartorch._moved import redirect_imports

__version__ = "0.2.0"

redirect_imports()
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
