"""Pictures ``(H, W, 4)`` of super-resolved images, formed images and wakes."""

from typing import Any

import numpy as np
import torch
from PIL import Image, ImageDraw

from sartorch.metrics.pictures.images import intensity_picture
from sartorch.tasks.wakes import Wake

# Okabe and Ito's yellow, sky blue and vermilion, which colour-blind readers can tell apart.
_ARM_COLOURS = {"turbulent": "#f0e442", "narrow": "#56b4e9", "kelvin": "#d55e00"}


def super_resolution_panels(fine: Any, coarse: Any) -> dict[str, np.ndarray]:
    """The intensities ``(H, W)`` before, with their pixels repeated, and after, on one stretch, by title."""
    factor = fine.shape[-1] // coarse.shape[-1]
    before = intensity_picture(coarse).repeat(factor, 0).repeat(factor, 1)
    return {"Input": before, "Super-resolved": intensity_picture(fine, coarse)}


def decibel_picture(image: Any, dynamic_range: float = 60.0) -> np.ndarray:
    """A complex image ``(H, W)`` in grey, from its peak down to ``dynamic_range`` dB below."""
    if not dynamic_range > 0:
        raise ValueError(f"the dynamic range must be positive, not {dynamic_range}")
    amplitude = torch.as_tensor(image).detach().cpu().abs()
    level = (1 + 20 * (amplitude / amplitude.max()).log10() / dynamic_range).nan_to_num(0).clamp(0, 1)
    return np.array(Image.fromarray((255 * level).round().byte().numpy()).convert("RGBA"))


def wake_overlay(image: Any, wake: Wake) -> np.ndarray:
    """An intensity ``(H, W)`` with the ship and the confirmed arms, dashed so that they stay visible."""
    canvas = Image.fromarray(intensity_picture(image))
    pen, width = ImageDraw.Draw(canvas), max(1, round(min(canvas.size) / 350))
    for arm in wake.arms.values():
        places = np.linspace(arm.start, arm.end, 24)[:, ::-1]
        for dash in places.reshape(-1, 4).tolist():
            pen.line(dash, fill=_ARM_COLOURS[arm.name.partition("-")[0]], width=width)
    row, column, radius = *wake.ship, 4 * width
    pen.ellipse(
        (column - radius, row - radius, column + radius, row + radius), outline="#009e73", width=width
    )
    return np.array(canvas)
