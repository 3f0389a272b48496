"""Pictures as files: one as it is, or several side by side under titles."""

import io
import math
import os
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from sartorch.files import atomic_output
from sartorch.metrics.inputs import Image
from sartorch.metrics.pictures.images import Pair, picture, residual_picture

FORMATS = ("png", "jpg", "jpeg", "webp", "pdf")
_DPI = 100
_SMALLEST_PANEL = 384
_BACKGROUND, _INK = "#14161a", "#f0f0f0"


def comparison_panels(
    estimate: Image, noisy: Image, kind: str = "auto", basis: str = "lexicographic", pair: Pair | None = None
) -> dict[str, np.ndarray]:
    """The pictures before and after, on one stretch, and that of the residual, by title."""
    return {
        "Before": picture(noisy, kind, estimate, basis, pair),
        "After": picture(estimate, kind, estimate, basis, pair),
        "Residual": residual_picture(estimate, noisy, basis),
    }


def picture_format(path: str | os.PathLike[str]) -> str:
    """The file format that a path's suffix asks for."""
    suffix = Path(path).suffix.lower().lstrip(".")
    if suffix not in FORMATS:
        raise ValueError(f"{path} is not a picture's name; end it in one of .{', .'.join(FORMATS)}")
    return suffix


def save_picture(rgba: np.ndarray, path: str | os.PathLike[str]) -> None:
    """Write one picture ``(H, W, 4)``, pixel for pixel."""
    from matplotlib.image import imsave

    encoded = io.BytesIO()
    imsave(encoded, rgba, format=picture_format(path))
    _write_whole(encoded, Path(path))


def save_panels(
    panels: Mapping[str, np.ndarray], path: str | os.PathLike[str], columns: int | None = None
) -> None:
    """Write pictures in a grid under their titles, in one row by default.

    Small ones are enlarged by a whole factor, and none is resampled, which would smooth its speckle.
    """
    from matplotlib.figure import Figure

    if not panels:
        raise ValueError("there are no pictures to save")
    columns = columns or len(panels)
    rows = math.ceil(len(panels) / columns)
    height, width = (max(rgba.shape[axis] for rgba in panels.values()) for axis in (0, 1))
    zoom = math.ceil(_SMALLEST_PANEL / max(height, width))
    letter = max(16, zoom * width // 28)
    gap, band = letter // 2, 2 * letter
    cell_height, cell_width = zoom * height + band, max(zoom * width, 10 * letter) + gap
    total_height, total_width = rows * cell_height + gap, columns * cell_width + gap

    # Half a pixel to spare, since the canvas rounds its size down.
    size = ((total_width + 0.5) / _DPI, (total_height + 0.5) / _DPI)
    figure = Figure(size, dpi=_DPI, facecolor=_BACKGROUND)
    for index, (title, rgba) in enumerate(panels.items()):
        row, column = divmod(index, columns)
        left, top = gap + column * cell_width, total_height - row * cell_height - band
        enlarged = rgba.repeat(zoom, 0).repeat(zoom, 1)
        figure.figimage(enlarged, left, top - len(enlarged), origin="upper")
        place = (left / total_width, (top + 0.6 * letter) / total_height)
        figure.text(*place, title, color=_INK, fontsize=letter * 72 / _DPI, parse_math=False)
    encoded = io.BytesIO()
    figure.savefig(encoded, format=picture_format(path), dpi=_DPI, facecolor=_BACKGROUND)
    _write_whole(encoded, Path(path))


def _write_whole(encoded: io.BytesIO, path: Path) -> None:
    with atomic_output(path, overwrite=True) as staged:
        staged.write_bytes(encoded.getvalue())
