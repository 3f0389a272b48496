"""Pictures: of images, of changes and of inverse problems, and their files."""

from sartorch.metrics.pictures.images import (
    KINDS,
    Pair,
    coherence_picture,
    intensity_picture,
    interferogram_picture,
    pauli_picture,
    phase_picture,
    picture,
    residual_picture,
)

__all__ = [
    "KINDS",
    "Pair",
    "coherence_picture",
    "intensity_picture",
    "interferogram_picture",
    "pauli_picture",
    "phase_picture",
    "picture",
    "residual_picture",
]
