"""Parting scenes into the ground to train on and the ground to validate on."""

from torch import Tensor

_HELD_SHARE = 0.25
# Neighbouring pixels share speckle.
_GAP = 2
_SMALLEST_SIDE = 12


def part_ground(image: Tensor, like: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Cut ``(..., H, W)`` across its longer side, so that the second part has a quarter of the valid pixels.

    Images on one grid are cut at one place if they share ``like``, whose valid pixels then count.
    """
    axis = -2 if image.shape[-2] > image.shape[-1] else -1
    length, least = image.shape[axis], _SMALLEST_SIDE + _GAP
    if length < 2 * least or min(image.shape[-2:]) < _SMALLEST_SIDE:
        raise ValueError(f"a scene of {tuple(image.shape[-2:])} pixels is too small to train and validate on")
    counts = (image if like is None else like).isfinite().movedim(axis, 0).flatten(1).sum(1).cumsum(0)
    cut = min(max(int((counts < (1 - _HELD_SHARE) * counts[-1]).sum()), least), length - least)
    return image.narrow(axis, 0, cut), image.narrow(axis, cut + _GAP, length - cut - _GAP)
