"""Change detection: speed against a NumPy loop, false-alarm rates, and the published pairs.

python -m benchmarks.change [speed] [false-alarms] [pairs]
"""

import argparse
import os
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from benchmarks.timing import best_time
from sartorch import io
from sartorch.pipeline.change import detect_change_files
from sartorch.speckle.simulation import simulate, single_look
from sartorch.speckle.simulation.scenes import landscape, polsar_scene
from sartorch.tasks.change import detect_change, map_change
from sartorch.tasks.change.detector import ChangeSettings
from sartorch.tasks.change.simulation import roc_area, simulate_series

_LOOPED_WINDOWS = 200


def numpy_gain(sums: np.ndarray, count: int, rank: int, tolerance: float = 1e-5) -> float:
    """Algorithm 1 as printed, on one window's sums ``(T, D, D)`` at unit noise, with our start and stop."""
    values, vectors = np.linalg.eigh(sums.mean(0) / count)
    basis, spectrum = vectors[:, -rank:], np.maximum(values[-rank:] - 1, 1e-2)
    energy = np.einsum("dr,tde,er->tr", basis.conj(), sums, basis).real
    power, gain = np.maximum((energy / count - 1).sum(1), 1e-2) / spectrum.sum(), -np.inf

    def update(snr: np.ndarray, other: np.ndarray, energy: np.ndarray) -> np.ndarray:
        beta = energy * snr / (1 + snr)
        gamma = (count + beta) / (1 + snr)
        return beta.sum(1) * gamma.sum(1) / (count * len(other) * (gamma @ other))

    for _ in range(200):
        power = update(np.outer(power, spectrum), spectrum, energy)
        spectrum = update(np.outer(spectrum, power), power, energy.T)
        snr = np.outer(power, spectrum)
        left, _, right = np.linalg.svd(
            (sums @ basis * (snr / (1 + snr))[:, None]).sum(0), full_matrices=False
        )
        basis = left @ right
        energy = np.einsum("dr,tde,er->tr", basis.conj(), sums, basis).real
        previous, gain = gain, float((energy * snr / (1 + snr) - count * np.log1p(snr)).sum())
        if gain - previous < tolerance:
            break
    return gain


def numpy_statistic(samples: np.ndarray, rank: int = 1) -> float:
    """The proportionality test of one window's vectors ``(T, K, D)``."""
    count, samples = samples.shape[1], samples.astype(complex)
    sums = samples.swapaxes(1, 2) @ samples.conj()
    sums = sums / np.linalg.eigvalsh(sums.mean(0) / count)[:-rank].mean()
    snr = np.maximum(np.linalg.eigvalsh(sums / count)[:, -rank:] - 1, 0)
    return float(count * (snr - np.log1p(snr)).sum()) - numpy_gain(sums, count, rank)


def speed(side: int) -> None:
    print(f"Proportionality test, {side}x{side}, D=3, 4 dates, 5x5, {torch.get_num_threads()} threads\n")
    print(
        "| scene | seconds | us per window | NumPy loop, us | ratio | median difference |\n"
        + "|---" * 6
        + "|"
    )
    changed = torch.zeros(side, side, dtype=torch.bool)
    changed[: side // 10] = True
    scenes = {"SNR 10 dB, a tenth changed": 10.0, "SNR 0 dB, a tenth changed": 0.0, "noise alone": -100.0}
    for name, snr_db in scenes.items():
        stack = simulate_series(changed, snr_db=snr_db, fluctuation_db=3)
        rows, columns = np.random.default_rng(0).integers(2, side - 2, (2, _LOOPED_WINDOWS))
        windows = [
            stack[:, r - 2 : r + 3, c - 2 : c + 3].flatten(1, 2).numpy()
            for r, c in zip(rows, columns, strict=True)
        ]
        ours: list[Tensor] = []
        looped: list[list[float]] = []
        seconds = best_time(lambda s=stack, out=ours: out.append(detect_change(s)), 2, warm_up=False)  # type: ignore[misc]
        loop = best_time(lambda w=windows, out=looped: out.append([numpy_statistic(x) for x in w]), 2, False)  # type: ignore[misc]
        difference = np.median(np.abs(ours[0].numpy()[rows, columns] - looped[0]))
        each, theirs = 1e6 * seconds / side**2, 1e6 * loop / _LOOPED_WINDOWS
        print(
            f"| {name} | {seconds:.2f} | {each:.1f} | {theirs:.0f} | {theirs / each:.0f} | {difference:.0e} |"
        )


def unchanged_series(side: int) -> Iterator[tuple[str, Tensor, tuple[str, ...]]]:
    """Series without change, and the tests whose H0 each obeys."""
    every, flat = ("equality", "low-rank", "proportionality"), torch.ones(3, side, side)
    series = partial(simulate_series, torch.zeros(side, side))
    fields = polsar_scene(landscape(side)).expand(3, -1, -1, -1, -1)
    rough = flat * torch.randn(side, side, generator=torch.Generator().manual_seed(1)).mul(0.7).exp()
    yield "intensity, 1 look", simulate(flat, 1, seed=0), every[:1]
    yield "intensity, 4.4 looks, correlation 0.6", simulate(flat, 4.4, 0.6, seed=0), every[:1]
    yield "intensity, 4 looks, 3 dB of texture", simulate(rough, 4, seed=0), every[:1]
    yield "intensity, 4 looks, correlation 0.6, texture", simulate(rough, 4, 0.6, seed=0), every[:1]
    yield "D=3, SNR 10 dB", series(), every
    yield "D=3, SNR 10 dB, correlation 0.5", series(correlation=0.5), every
    yield "D=3, SNR 0 dB, power fluctuating", series(snr_db=0, fluctuation_db=3), every[2:]
    yield "D=3, noise alone", series(snr_db=-100), every[1:]
    yield "D=3, fields and roads", single_look(fields, seed=0), every


def false_alarms(side: int) -> None:
    print(f"False alarms over the rate asked for, {side}x{side}, looks and correlation estimated\n")
    print("| series | test | 1e-2 | 1e-3 |\n|---|---|---|---|")
    for name, stack, tests in unchanged_series(side):
        for test in tests:
            ratios = [
                float(map_change(stack, test, pfa=pfa).changed.float().mean()) / pfa for pfa in (1e-2, 1e-3)
            ]
            print(f"| {name} | {test} | {ratios[0]:.2f} | {ratios[1]:.2f} |", flush=True)


def pairs(side: int) -> None:
    folder = Path(os.environ.get("SARTORCH_TEST_DATA", ""), "data", "cd-pairs")
    if not folder.is_dir():
        print("The published pairs need SARTORCH_TEST_DATA.")
        return
    print("| pair | window | AUC | detected | false alarms |\n|---|---|---|---|---|")
    raw: Any = io.ReadOptions("intensity", nodata=np.nan)
    for name in ("Ottawa", "san"):
        truth = torch.from_numpy(io.read(folder / f"{name}_gt.bmp", options=raw).pixels[0] > 127)
        for window in (None, 5):
            with tempfile.TemporaryDirectory() as scratch:
                dates, output = [folder / f"{name}_{k}.bmp" for k in (1, 2)], Path(scratch, "change.npy")
                report = detect_change_files(dates, output, ChangeSettings("auto", window=window))
                statistic, mask = torch.from_numpy(np.load(output))
            rates = f"{mask[truth].mean():.3f} | {mask[~truth].mean():.3f}"
            print(f"| {name} | {report.settings.window} | {roc_area(statistic, truth):.4f} | {rates} |")


def main() -> None:
    parts = {"speed": speed, "false-alarms": false_alarms, "pairs": pairs}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(parts)}; by default speed and pairs")
    parser.add_argument("--side", type=int, default=512)
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"unknown part {unknown.pop()}")
    for name in options.parts or ("speed", "pairs"):
        parts[name](options.side)
        print()


if __name__ == "__main__":
    main()
