"""Two sets of weights on scenes that guided neither: ``python -m benchmarks.unseen WEIGHTS``.

The truths are scikit-image's photographs. The looks are not given. Each figure is ours over that of WEIGHTS.
"""

import argparse
from collections.abc import Iterator
from statistics import geometric_mean

import numpy as np
import torch
from skimage import data, transform
from torch import Tensor

import sartorch
from benchmarks.score import score
from sartorch import metrics, speckle
from sartorch.speckle.simulation.scenes import coherence_matrix

_SIDE = 192
_GREY, _COLOUR = ("brick", "coins", "gravel", "moon"), ("astronaut", "chelsea", "coffee", "rocket")
_SPECKLES = ((1, 0.0), (4, 0.0), (1, 0.5), (4.4, 0.6), (10, 0.0))
_FIGURES = ("kl", "entropy", "coherence", "phase")


def photograph(name: str) -> Tensor:
    image = getattr(data, name)()
    side = min(image.shape[:2])
    return torch.from_numpy(transform.resize(image[:side, :side], (_SIDE, _SIDE))).float()


def truths() -> Iterator[Tensor]:
    for name in _GREY:
        yield ((photograph(name) + 0.03) ** 2)[..., None, None].to(torch.complex64)
    for name in _COLOUR[:2]:
        yield speckle.polsar_scene(photograph(name))
    rows, columns = torch.meshgrid(*[torch.linspace(0, 1, _SIDE)] * 2, indexing="ij")
    for name in _COLOUR[2:]:
        red, green, _ = photograph(name).unbind(-1)
        phase = 30 * rows * columns + 6 * (7 * columns).sin()
        yield ((red + 0.03) ** 2)[..., None, None] * coherence_matrix(0.3 + 0.65 * green.sqrt(), phase)


def errors(truth: np.ndarray, noisy: np.ndarray, denoiser: str | None) -> dict[str, float]:
    clean = sartorch.despeckle(noisy, denoiser=denoiser)
    found = {"kl": score(clean, truth)["kl"]}
    if truth.shape[-1] == 3:
        ours, true = (metrics.cloude_pottier(field)["entropy"] for field in (clean, truth))
        found["entropy"] = float(abs(ours - true).mean())
    if truth.shape[-1] == 2:
        ours, true = (x[..., 0, 1] / np.sqrt((x[..., 0, 0] * x[..., 1, 1]).real) for x in (clean, truth))
        found["coherence"] = float(abs(abs(ours) - abs(true)).mean())
        found["phase"] = float(abs(np.angle(ours * true.conj())).mean())
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("weights")
    parser.add_argument("--denoiser")
    options = parser.parse_args()
    print(f"| looks, correlation | {' | '.join(_FIGURES)} | worst kl |\n{'|---' * 6}|")
    every: list[dict[str, float]] = []

    def row(name: str, ratios: list[dict[str, float]]) -> None:
        means = [geometric_mean(case[key] for case in ratios if key in case) for key in _FIGURES]
        print("|", name, *(f"| {x:.3f}" for x in [*means, max(case["kl"] for case in ratios)]), "|")

    for looks, correlation in _SPECKLES:
        ratios = []
        for seed, truth in enumerate(truths()):
            case = truth.numpy(), speckle.simulate(truth, looks, correlation, seed).numpy()
            ours, theirs = (errors(*case, name) for name in (options.denoiser, options.weights))
            ratios.append({key: ours[key] / theirs[key] for key in ours})
        row(f"{looks}, {correlation}", ratios)
        every += ratios
    row("geometric mean", every)


if __name__ == "__main__":
    main()
