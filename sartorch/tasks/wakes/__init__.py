"""Ship wakes: the sea around a ship, the evidence for each line, and the search for arms."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
