"""The inverse problems against their targets: ``python -m benchmarks.inverse [TOPIC...]``.

All but the simulated wakes need the data folder in SARTORCH_TEST_DATA.
"""

import argparse
import os
import resource
import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from scipy.io import loadmat

from benchmarks.timing import best_time
from sartorch import despeckle, detect_wakes, form_image, io, super_resolve
from sartorch.io.phase_history import read_phase_history
from sartorch.metrics import power_ratio, psnr, smse
from sartorch.metrics.inverse_figures import wake_scores
from sartorch.operators.blur import BlurDecimate
from sartorch.operators.phase_history import SPEED_OF_LIGHT, PhaseHistory
from sartorch.speckle.simulation import simulate
from sartorch.tasks.super_resolution import bicubic, degrade
from sartorch.tasks.wakes.simulation import simulate_wake

_WAKE_SEEDS = range(5000, 5050)


def numpy_back_projection(history: PhaseHistory, size: int, spacing: float, bins: int = 4096) -> np.ndarray:
    """The usual loop over pulses: a padded range profile, linear interpolation, and the carrier's phase."""
    axis = spacing * (np.arange(size) - (size - 1) / 2)
    count, step = len(history.frequencies), np.ptp(history.frequencies) / (len(history.frequencies) - 1)
    delays = np.fft.fftshift(np.fft.fftfreq(bins, 2 * step / SPEED_OF_LIGHT))
    carrier = 4 * np.pi * (history.frequencies[0] + count // 2 * step) / SPEED_OF_LIGHT
    image = np.zeros((size, size), complex)
    for pulse, (x, y, z), reference in zip(history.samples, history.positions, history.ranges, strict=True):
        profile = np.fft.fftshift(np.fft.ifft(np.roll(np.pad(pulse, (0, bins - count)), -(count // 2))))
        delay = np.sqrt((x - axis) ** 2 + ((y + axis) ** 2 + z**2)[:, None]) - reference
        image += np.interp(delay, delays, profile) * np.exp(1j * carrier * delay)
    return image * bins / history.samples.size


def formation() -> None:
    history, images = read_phase_history(data_path("gotcha/pass1/HH")), []
    loop = best_time(lambda: images.append(numpy_back_projection(history, 501, 0.2)), 1, warm_up=False)
    ours = best_time(lambda: images.append(form_image(history, penalty=None, device="cpu")))
    difference = np.linalg.norm(images[-1] - images[0]) / np.linalg.norm(images[0])
    print(f"back-projection, with its set-up: {ours:.2f} s; NumPy loop: {loop:.2f} s; {loop / ours:.0f}x")
    print(f"difference between the two: {difference:.1%}")
    seconds = best_time(lambda: form_image(history, device="cpu"), 1, warm_up=False)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e9 if sys.platform == "darwin" else 1e9 / 1024
    )
    print(f"Cauchy reconstruction: {seconds:.1f} s; peak memory of this process: {peak:.2f} GB")


def sidelobes() -> None:
    history = read_phase_history(data_path("gotcha/pass1/HH"))
    plain, ours = (np.abs(form_image(history, penalty=name)) ** 2 for name in (None, "cauchy"))
    row, column = np.unravel_index(plain.argmax(), plain.shape)
    steps = np.r_[-40:-2, 3:41]
    figures: dict[str, Callable[[np.ndarray], float]] = {
        "median pixel": np.median,
        "brightest target": np.max,
        "its range sidelobes": lambda power: power[row, column + steps].mean(),
        "its azimuth sidelobes": lambda power: power[row + steps, column].mean(),
    }
    for name, figure in figures.items():
        print(f"{name}: {10 * np.log10(figure(ours) / figure(plain)):+.1f} dB against back-projection")


def products() -> None:
    """Scenes as they are, in amplitude. Edges are the steepest hundredth of the gradients."""
    files = ("s1-sen1floods11/*S1Hand.tif", "s1-opera-dualpol-stack/*20211119T*VV.tif")
    real = {
        name: torch.from_numpy(io.read(next(data_path("").glob(name))).pixels[0]).sqrt() for name in files
    }
    for name, image in (_scenes() | real).items():
        fine = super_resolve(image, units="amplitude", grid="footprint")
        smooth = bicubic(image[None, None], BlurDecimate(grid="footprint"))[0, 0]
        ours, theirs = (torch.hypot(*torch.gradient(x)).nanquantile(0.99) for x in (fine, smooth))
        power = fine.square().nanmean() / image.square().nanmean()
        print(f"{name}: mean power x{power:.3f}, edges x{ours / theirs:.2f} of bicubic's")


def superres() -> None:
    for name, truth in _scenes().items():
        coarse = degrade(truth, seed=0)
        smooth = bicubic(coarse[None, None], BlurDecimate())[0, 0]
        results = smooth, super_resolve(coarse, penalty="cauchy"), super_resolve(coarse)
        base, cauchy, network = (psnr(image, truth, "intensity") for image in results)
        print(
            f"{name}: PSNR bicubic {base:.2f} dB, Cauchy {cauchy - base:+.2f}, network {network - base:+.2f}"
        )


def despeckling() -> None:
    for name, truth in _scenes().items():
        for looks in (5, 15):
            noisy = simulate(truth, looks, seed=0)
            clean = despeckle(noisy, looks, "cauchy")
            figures = f"{smse(noisy, truth):.2f} -> {smse(clean, truth):.2f} dB"
            print(f"{name}, {looks} looks: S/MSE {figures}, mean ratio {power_ratio(clean, truth):.3f}")


def wakes() -> None:
    if "SARTORCH_TEST_DATA" in os.environ:
        image = loadmat(data_path("wake-assensar/testImage.mat"))["Image"] ** 2
        print(f"real wake, with its set-up: {best_time(lambda: detect_wakes(image), 1, warm_up=False):.1f} s")
    cases = (simulate_wake(seed=seed) for seed in _WAKE_SEEDS)
    scores = wake_scores((detect_wakes(image), truth) for image, truth in cases)
    print(f"{len(_WAKE_SEEDS)} wakes:", ", ".join(f"{name} {value:.3g}" for name, value in scores.items()))
    alarms = sum(detect_wakes(simulate_wake(wake=False, seed=-seed)[0]).detected for seed in _WAKE_SEEDS)
    print(f"open sea: a wake in {alarms} of {len(_WAKE_SEEDS)}")


def data_path(name: str) -> Path:
    if "SARTORCH_TEST_DATA" not in os.environ:
        raise SystemExit(f"set SARTORCH_TEST_DATA to the folder that holds data/{name}")
    return Path(os.environ["SARTORCH_TEST_DATA"], "data", name)


def _scenes() -> dict[str, torch.Tensor]:
    return {
        name: torch.tensor(loadmat(data_path(f"cauchysar/{name}_cr.mat"))["x2"]).float()
        for name in ("CL1", "CL8")
    }


def main() -> None:
    topics = {
        topic.__name__: topic for topic in (formation, sidelobes, superres, products, despeckling, wakes)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("topics", nargs="*", metavar="TOPIC", help=f"{', '.join(topics)}; by default all")
    chosen = parser.parse_args().topics or list(topics)
    if unknown := set(chosen) - set(topics):
        parser.error(f"unknown topic {', '.join(unknown)}")
    for name in chosen:
        print(f"# {name}")
        topics[name]()


if __name__ == "__main__":
    main()
