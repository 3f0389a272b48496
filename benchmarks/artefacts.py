"""What a despeckler invents or loses: ``python -m benchmarks.artefacts [--denoiser fast]``."""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch

import sartorch
from sartorch import speckle

Filter = Callable[..., Any]


def decibels(power: Any) -> Any:
    return 10 * np.log10(power)


def band_limited(field: np.ndarray, band: float) -> np.ndarray:
    """A complex field with this share of its spectrum along each axis, at the same power if it is white."""
    kept = np.abs(np.fft.fftfreq(len(field))) <= band / 2
    return np.fft.ifft2(np.fft.fft2(field) * np.outer(kept, kept)) / kept.mean()


def clutter(side: int, seed: int) -> np.ndarray:
    return np.random.default_rng(seed).normal(size=(side, side, 2)) @ [0.5**0.5, 0.5**0.5 * 1j]


def false_peak(despeckle: Filter, band: float, side: int = 512, seed: int = 0) -> float:
    """The brightest pixel of despeckled flat single-look speckle, in dB above the mean."""
    clean = despeckle(np.abs(band_limited(clutter(side, seed), band)).astype(np.float32) ** 2)
    return float(decibels(clean.max() / clean.mean()))


def point_power(despeckle: Filter, band: float = 1.0, seed: int = 0) -> float:
    """The share of its power that a coherent point keeps, 15 dB above single-look clutter."""
    points = np.zeros((256, 256))
    points[16::32, 16::32] = 1
    response = band_limited(points, band)
    field = band_limited(clutter(256, seed), band) + response * 10**0.75 / np.abs(response).max()
    noisy = np.abs(field).astype(np.float32) ** 2
    return float(despeckle(noisy)[points > 0].mean() / noisy[points > 0].mean())


def misstated(despeckle: Filter, factor: float) -> float:
    """The divergence when four looks are stated ``factor`` times too high, over that with the true looks."""
    truth = speckle.landscape(192, seed=3).square().mean(-1)
    noisy = speckle.simulate(truth, 4, 0.3, seed=0)
    wrong, right = (despeckle(noisy, looks) / truth for looks in (4 * factor, 4))
    return float((wrong + 1 / wrong - 2).mean() / (right + 1 / right - 2).mean())


def textured_ground(side: int, seed: int) -> np.ndarray:
    """Fields with a grain of 2.2 dB, a pixel or two across."""
    from scipy.ndimage import gaussian_filter

    grain = gaussian_filter(np.random.default_rng(seed).normal(size=(side, side)), 0.8)
    fields = speckle.landscape(side, seed).square().mean(-1).numpy() ** 0.5
    return (fields * np.exp(0.5 * grain / grain.std())).astype(np.float32)


def one_date_changes(series: Filter, looks: float = 4.4, seed: int = 0) -> dict[str, float]:
    """Ships and a flood, each on one of 12 dates. Every figure is in dB."""
    truth = np.repeat(textured_ground(128, seed)[None], 12, 0)
    ships = [np.s_[20:23, 20:23], np.s_[30:32, 90:96], np.s_[50:53, 50:52], np.s_[100:102, 20:22]]
    for ship, gain in zip(ships, (100, 30, 300, 100), strict=True):
        truth[3][ship] = gain * np.median(truth[0])
    truth[7, 70:120, 60:120] = 0.05 * np.median(truth[0])
    error = decibels(series(speckle.simulate(torch.from_numpy(truth), looks, seed=seed).numpy()) / truth)
    level = [decibels((10 ** (error[:, *ship] / 10)).mean((1, 2))) for ship in ships]
    flood = error[7, 74:116, 64:116]
    return {
        "worst ship on its date": float(max(abs(dates[3]) for dates in level)),
        "worst trace of a ship on the other dates": float(
            max(abs(np.delete(dates, 3).mean()) for dates in level)
        ),
        "flood's level": float(decibels((10 ** (flood / 10)).mean())),
        "flood's spread": float(flood.std()),
        "error of unchanged dates, RMS": float(np.sqrt((error[:3] ** 2).mean())),
    }


def identical_copies(despeckle: Filter, series: Filter, seed: int = 0) -> float:
    """How far eight copies of one date come out from that date alone, in dB RMS."""
    noisy = speckle.simulate(torch.from_numpy(textured_ground(128, seed)), 4.4, seed=seed).numpy()
    return float(np.sqrt((decibels(series(np.stack([noisy] * 8))[0] / despeckle(noisy)) ** 2).mean()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--denoiser")
    name = parser.parse_args().denoiser
    despeckle, series = (
        partial(sartorch.despeckle, denoiser=name),
        partial(sartorch.despeckle_series, denoiser=name),
    )
    rows = {
        f"false peak at band {band}, dB": false_peak(despeckle, band) for band in (0.25, 0.35, 0.5, 0.75, 1)
    }
    rows |= {f"power kept by a point at band {band}": point_power(despeckle, band) for band in (0.8, 1)}
    rows |= {f"divergence with {factor} times the looks": misstated(despeckle, factor) for factor in (0.5, 2)}
    rows |= {f"series: {figure}, dB": value for figure, value in one_date_changes(series).items()}
    rows["series: identical copies against one date, dB RMS"] = identical_copies(despeckle, series)
    print(
        "| figure | value |\n|---|---|", *(f"| {figure} | {x:.2f} |" for figure, x in rows.items()), sep="\n"
    )


if __name__ == "__main__":
    main()
