"""Phase history in the MATLAB layout of AFRL's GOTCHA release."""

import os
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io

from sartorch.operators.phase_history import PhaseHistory

Location = str | os.PathLike[str]

_REQUIRED = ("fp", "freq", "x", "y", "z")


def read_phase_history(paths: Location | Iterable[Location]) -> PhaseHistory:
    """Join the pulses of .mat files, or of all those in a folder in the order of their names.

    A file holds ``fp`` (frequencies by pulses), ``freq``, ``x``, ``y``, ``z`` and optionally ``r0``, in a
    struct or as plain variables. The autofocus corrections ``af`` are not applied.
    """
    files = list_files([paths] if isinstance(paths, str | os.PathLike) else paths)
    parts = [_read_file(file) for file in files]
    first = parts[0].frequencies
    for file, part in zip(files, parts, strict=True):
        if part.frequencies.shape != first.shape or not np.allclose(part.frequencies, first, rtol=2e-7):
            raise ValueError(f"{file} has other frequencies than {files[0]}")
    samples, positions, ranges = (
        np.concatenate([getattr(part, name) for part in parts]) for name in ("samples", "positions", "ranges")
    )
    return PhaseHistory(samples, first, positions, ranges)


def write_phase_history(history: PhaseHistory, path: Location) -> None:
    """Write one channel ``(P, K)`` as the struct ``data`` of a .mat file."""
    samples, positions = np.asarray(history.samples), np.asarray(history.positions)
    if samples.ndim != 2:
        raise ValueError(f"a file holds one channel (pulses, frequencies), not shape {samples.shape}")
    fields = {"fp": samples.T, "freq": np.asarray(history.frequencies)[:, None]}
    fields |= dict(zip("xyz", positions.T, strict=True))
    fields["r0"] = np.linalg.norm(positions, axis=1) if history.ranges is None else np.asarray(history.ranges)
    scipy.io.savemat(os.fspath(path), {"data": fields}, appendmat=False)


def list_files(paths: Iterable[Location]) -> list[Path]:
    """These files, and the .mat files in these folders."""
    files = []
    for path in map(Path, paths):
        if path.is_dir():
            # macOS leaves a hidden companion beside each file that it copies.
            found = sorted(p for p in path.iterdir() if p.suffix.lower() == ".mat" and p.name[0] != ".")
            if not found:
                raise ValueError(f"{path} holds no .mat files; name the folder of one polarisation")
            files += found
        elif path.is_file():
            files.append(path)
        else:
            raise ValueError(f"{path} does not exist")
    if not files:
        raise ValueError("no phase history files were given")
    return files


def _read_file(path: Path) -> PhaseHistory:
    try:
        fields = _hdf5_fields(path) if h5py.is_hdf5(path) else _classic_fields(path)
    except (ValueError, TypeError, IndexError, OSError, zlib.error, scipy.io.matlab.MatReadError) as error:
        raise ValueError(f"{path} is not a readable .mat file: {error}") from None
    missing = [name for name in _REQUIRED if name not in fields]
    if missing:
        raise ValueError(f"{path} is not GOTCHA-style phase history: it lacks {', '.join(missing)}")
    try:
        return _assemble(fields)
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path}: {error}") from None


def _classic_fields(path: Path) -> dict[str, Any]:
    variables = scipy.io.loadmat(os.fspath(path), appendmat=False, simplify_cells=True)
    return next((v for v in variables.values() if isinstance(v, dict) and "fp" in v), variables)


def _hdf5_fields(path: Path) -> dict[str, Any]:
    """The fields of a version 7.3 file, which stores arrays transposed and complex numbers as pairs."""
    with h5py.File(path, "r") as file:
        group = next((g for g in file.values() if isinstance(g, h5py.Group) and "fp" in g), file)
        arrays = {name: group[name][()].T for name in (*_REQUIRED, "r0") if name in group}
    return {name: a["real"] + 1j * a["imag"] if a.dtype.names else a for name, a in arrays.items()}


def _assemble(fields: dict[str, Any]) -> PhaseHistory:
    frequencies, x, y, z = (np.asarray(fields[name], np.float64).ravel() for name in _REQUIRED[1:])
    if not len(x) == len(y) == len(z):
        raise ValueError(f"x, y and z differ in length: {len(x)}, {len(y)} and {len(z)}")
    samples = np.asarray(fields["fp"])
    if samples.dtype.kind != "c":
        raise ValueError(f"fp must be complex, not {samples.dtype}")
    samples = samples[:, None] if samples.ndim == 1 else samples
    if samples.shape == (len(frequencies), len(x)):
        samples = samples.T
    positions = np.stack([x, y, z], 1)
    ranges = np.asarray(fields.get("r0", np.linalg.norm(positions, axis=1)), np.float64).ravel()
    ranges = np.repeat(ranges, len(x)) if len(ranges) == 1 else ranges
    return PhaseHistory(
        samples.astype(samples.dtype.newbyteorder("="), order="C"), frequencies, positions, ranges
    )
