"""Covariances of low rank plus white noise: their fit, and the tests for change that rest on it."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
