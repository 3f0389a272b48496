"""Super-resolution (Karakus and Achim, eq. 5): the degradation, its estimate, and the restoration."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
