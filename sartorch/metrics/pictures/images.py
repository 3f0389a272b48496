"""SAR images as 8-bit RGBA arrays ``(H, W, 4)``, transparent at nodata.

A ``reference`` lends its contrast stretch, so that two pictures can be compared.
"""

import math

import numpy as np
import torch
from torch import Tensor

from sartorch import checks
from sartorch.linalg.packing import dimension, pack, trace, unpack
from sartorch.metrics.inputs import Image, as_image, intensities
from sartorch.metrics.polarimetry import change_basis, correlation_coefficients
from sartorch.metrics.residuals import residual_planes

KINDS = ("auto", "intensity", "pauli", "phase", "coherence", "interferogram")
Pair = tuple[int, int]
_WHITE_QUANTILE = 0.98
_MOST_SAMPLES = 250_000
# Dark to bright on a screen: a little flatter than amplitude, which suits the long tail of SAR.
_POWER_LAW = 0.42
# White is at least this far above the typical power, so that flat scenes and residuals come out mid grey.
_WHITE_OVER_TYPICAL = 4.0


def picture(
    image: Image,
    kind: str = "auto",
    reference: Image | None = None,
    basis: str = "lexicographic",
    pair: Pair | None = None,
) -> np.ndarray:
    """A picture of one of the :data:`KINDS`. ``auto`` is ``pauli`` for matrices, else ``intensity``."""
    checks.one_of("kind of picture", kind, KINDS)
    if kind == "auto":
        kind = "pauli" if dimension(_one_image(image)[0]) > 1 else "intensity"
    if kind == "intensity":
        return intensity_picture(image, reference)
    if kind == "pauli":
        return pauli_picture(image, reference, basis)
    if kind == "interferogram":
        return interferogram_picture(image, reference, pair)
    return phase_picture(image, pair) if kind == "phase" else coherence_picture(image, pair)


def intensity_picture(image: Image, reference: Image | None = None) -> np.ndarray:
    """The span in grey."""
    planes, mask = _one_image(image)
    return _rgba(_brightness(planes, mask, reference), mask)


def pauli_picture(image: Image, reference: Image | None = None, basis: str = "lexicographic") -> np.ndarray:
    """Double bounce (HH - VV) in red, volume (HV) in green and surface (HH + VV) in blue.

    Dual-pol gets the first channel in red and blue and the second in green. D=4 is read as
    (HH, HV, VH, VV), and a larger D by its first three channels. Each colour is stretched on its own.
    """
    planes, mask = _one_image(image)
    lender, lender_mask = (planes, mask) if reference is None else _one_image(reference)
    white = _white_level(_colours(lender, basis), lender_mask)
    return _rgba(_tone(_colours(planes, basis) / white), mask)


def phase_picture(image: Image, pair: Pair | None = None) -> np.ndarray:
    """The phase between two channels, or of one complex image, on a cyclic colour scale.

    The default ``pair`` is HH and VV at D=3 and 4, and otherwise the first channel of each half.
    """
    from matplotlib import colormaps

    if image.ndim == 2 and (image.is_complex() if isinstance(image, Tensor) else image.dtype.kind == "c"):
        image = _against_unit_phase(image)
    coefficient, mask = _coefficient(image, pair)
    colours = colormaps["twilight"]((coefficient.angle() / (2 * math.pi) + 0.5).numpy())
    return _rgba(torch.from_numpy(colours[0, 0, ..., :3]).movedim(-1, 0)[None], mask)


def coherence_picture(image: Image, pair: Pair | None = None) -> np.ndarray:
    """The magnitude of the correlation between two channels, from 0 in black to 1 in white."""
    coefficient, mask = _coefficient(image, pair)
    return _rgba(coefficient.abs(), mask)


def interferogram_picture(
    image: Image, reference: Image | None = None, pair: Pair | None = None
) -> np.ndarray:
    """Phase as hue, coherence as saturation and the span as brightness."""
    from matplotlib.colors import hsv_to_rgb

    coefficient, mask = _coefficient(image, pair)
    value = _brightness(*_one_image(image), reference)
    hsv = torch.cat([coefficient.angle() / (2 * math.pi) % 1, coefficient.abs(), value], 1).clamp(0, 1)
    return _rgba(torch.from_numpy(hsv_to_rgb(hsv.movedim(1, -1).numpy())).movedim(-1, 1), mask)


def residual_picture(estimate: Image, noisy: Image, basis: str = "lexicographic") -> np.ndarray:
    """The matrix residual in the colours of :func:`pauli_picture`, on a fixed scale.

    A good estimate leaves grey grain: a tint is a bias, and a shape is scene that was smoothed away.
    """
    planes, mask = _only_one(*residual_planes(estimate, noisy))
    return _rgba(_tone(_colours(planes, basis) / _WHITE_OVER_TYPICAL), mask)


def _one_image(image: Image) -> tuple[Tensor, Tensor]:
    return _only_one(*as_image(image))


def _only_one(planes: Tensor, mask: Tensor) -> tuple[Tensor, Tensor]:
    if len(planes) != 1:
        raise ValueError(f"a picture shows one image, not a batch of {len(planes)}")
    return planes, mask


def _against_unit_phase(image: Image) -> Image:
    """The rank-one field of a complex image and a constant, whose correlation has the image's phase."""
    stack = torch.stack if isinstance(image, Tensor) else np.stack
    vectors = stack([image, image * 0 + 1], -1)
    return vectors[..., :, None] * vectors[..., None, :].conj()


def _colours(planes: Tensor, basis: str) -> Tensor:
    """The powers ``(1, 3, H, W)`` that go to red, green and blue."""
    size = dimension(planes)
    if size <= 2:
        return planes[:, [0, size - 1, 0]]
    if size > 3:
        field = unpack(planes)
        reduction = torch.eye(3, size, dtype=field.dtype)
        if size == 4 and basis != "pauli":
            reduction[1, 1:3], reduction[2] = math.sqrt(0.5), torch.tensor([0, 0, 0, 1])
        planes = pack(reduction @ field @ reduction.mH)
    return intensities(change_basis(planes, basis, "pauli"))[:, [1, 2, 0]]


def _coefficient(image: Image, pair: Pair | None) -> tuple[Tensor, Tensor]:
    planes, mask = _one_image(image)
    size = dimension(planes)
    if size == 1:
        raise ValueError("phase and coherence need covariance matrices, and this is an intensity")
    first, second = pair or (0, size - 1 if size <= 4 else size // 2)
    if first == second or not (0 <= first < size and 0 <= second < size):
        raise ValueError(f"the pair must be two different channels from 0 to {size - 1}, not {pair}")
    index = torch.triu_indices(size, size, 1).T.tolist().index(sorted((first, second)))
    coefficient = correlation_coefficients(planes)[:, index : index + 1]
    return coefficient if first < second else coefficient.conj().resolve_conj(), mask


def _brightness(planes: Tensor, mask: Tensor, reference: Image | None) -> Tensor:
    lender, lender_mask = (planes, mask) if reference is None else _one_image(reference)
    return _tone(trace(planes) / _white_level(trace(lender), lender_mask))


def _white_level(powers: Tensor, mask: Tensor) -> Tensor:
    """Per channel ``(C, 1, 1)``, the power that few pixels exceed."""
    levels = []
    for channel in powers[0]:
        sample = channel[mask[0, 0] & (channel > 0)]
        sample = sample[:: len(sample) // _MOST_SAMPLES + 1]
        sample = sample if len(sample) else powers.new_ones(1)
        levels.append(
            max(float(sample.quantile(_WHITE_QUANTILE)), _WHITE_OVER_TYPICAL * float(sample.median()))
        )
    return powers.new_tensor(levels).view(-1, 1, 1)


def _tone(powers: Tensor) -> Tensor:
    return powers.clamp(0, 1) ** _POWER_LAW


def _rgba(colours: Tensor, mask: Tensor) -> np.ndarray:
    channels = torch.cat([colours.expand(1, 3, -1, -1).clamp(0, 1), torch.ones_like(colours[:, :1])], 1)
    return (
        (255 * torch.where(mask, channels, 0))[0].round().to(torch.uint8).movedim(0, -1).contiguous().numpy()
    )
