"""Simulated phase history of point scatterers."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from sartorch.operators.phase_history import PhaseHistory
from sartorch.operators.projection import geometry


def simulate_points(
    points: Any,
    amplitudes: Any = 1.0,
    *,
    pulses: int = 128,
    frequencies: int = 128,
    azimuth: tuple[float, float] = (0.0, 4.0),
    elevation: float = 45.0,
    distance: float = 1e4,
    band: tuple[float, float] = (9.3e9, 9.9e9),
    snr: float = math.inf,
    seed: int | None = None,
) -> PhaseHistory:
    """The exact echoes of ``points`` ``(N, 2)`` or ``(N, 3)``, in metres, seen from an arc of a circle.

    The defaults resemble GOTCHA, with an unambiguous range of 32 m. ``amplitudes`` may be complex. Angles are
    in degrees, with azimuth from +x towards +y, and ``snr`` is that of one sample, in dB.

    >>> simulate_points([(0, 0), (3, -2)]).samples.shape
    (128, 128)
    """
    places = np.atleast_2d(np.asarray(points, dtype=np.float64))
    if places.ndim != 2 or places.shape[1] not in (2, 3) or not np.isfinite(places).all():
        raise ValueError(f"points must be finite (N, 2) or (N, 3) coordinates, not of shape {places.shape}")
    if np.size(amplitudes) not in (1, len(places)):
        raise ValueError(f"there are {np.size(amplitudes)} amplitudes for {len(places)} points")
    places = np.pad(places, ((0, 0), (0, 3 - places.shape[1])))
    angles, tilt = np.radians(np.linspace(*azimuth, pulses)), math.radians(elevation)
    track = (
        distance * math.cos(tilt) * np.stack([np.cos(angles), np.sin(angles), 0 * angles + math.tan(tilt)], 1)
    )
    history = PhaseHistory(np.zeros((pulses, frequencies), complex), np.linspace(*band, frequencies), track)

    wavenumbers, antennas, ranges = (part.numpy() for part in geometry(history))
    samples = history.samples
    for place, amplitude in zip(places, np.broadcast_to(amplitudes, len(places)), strict=True):
        delays = np.linalg.norm(antennas - place, axis=1) - ranges
        samples = samples + amplitude * np.exp(-1j * delays[:, None] * wavenumbers)
    noise = np.random.default_rng(seed).normal(size=(*samples.shape, 2)) @ [1, 1j]
    samples = samples + noise * np.sqrt(np.mean(np.abs(samples) ** 2) / 2) * 10 ** (-snr / 20)
    return replace(history, samples=samples.astype(np.complex64), ranges=ranges)


def drop_pulses(history: PhaseHistory, share: float, seed: int | None = None) -> PhaseHistory:
    """A copy in which a random ``share`` of the pulses is NaN, and so missing."""
    if not 0 <= share < 1:
        raise ValueError(f"the share of missing pulses must lie in [0, 1), not {share}")
    count, samples = history.samples.shape[-2], history.samples
    samples = samples.clone() if isinstance(samples, torch.Tensor) else samples.copy()
    samples[..., np.random.default_rng(seed).permutation(count)[: int(share * count)], :] = math.nan
    return replace(history, samples=samples)
