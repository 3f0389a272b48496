"""Radar echoes with their geometry."""

from dataclasses import dataclass
from typing import Any

SPEED_OF_LIGHT = 299_792_458.0


@dataclass(frozen=True)
class PhaseHistory:
    """Spotlight echoes over frequency, as NumPy arrays or tensors, in metres and hertz.

    A scatterer of amplitude s at the point r adds ``s exp(-4j pi f (|a - r| - r0) / c)`` to the sample of
    frequency f, for the pulse with antenna position a and reference range r0.

    Attributes:
        samples: complex ``(P, K)``, or ``(..., P, K)`` for channels that share the geometry. NaN is missing.
        frequencies: ``(K,)``, at any spacing.
        positions: ``(P, 3)``, the antenna's x, y and z, with the scene's centre as the origin.
        ranges: ``(P,)``, the reference ranges. None means the distances to the origin.
    """

    samples: Any
    frequencies: Any
    positions: Any
    ranges: Any = None

    def __post_init__(self) -> None:
        shape = tuple(self.samples.shape)
        if len(shape) < 2 or shape[-2] < 1 or shape[-1] < 2:
            raise ValueError(
                f"samples must be (pulses, frequencies), with 2 or more frequencies, not {shape}"
            )
        expected = {"frequencies": shape[-1:], "positions": (shape[-2], 3), "ranges": shape[-2:-1]}
        for name, wanted in expected.items():
            value = getattr(self, name)
            if value is not None and tuple(value.shape) != wanted:
                raise ValueError(
                    f"{name} has shape {tuple(value.shape)}, but {shape[-2]} pulses of {shape[-1]} "
                    f"frequencies need {wanted}"
                )
