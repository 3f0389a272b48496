"""Rectangles of pixels, which `sartorch.tiling` defines for all layers."""

from sartorch.tiling import Window, covering_windows, spread_windows

__all__ = ["Window", "covering_windows", "spread_windows"]
