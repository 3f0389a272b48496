"""Table 1 and Fig. 2 of the split Bregman paper."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from PIL import Image
from torch import Tensor

from sartorch import metrics, speckle
from sartorch.solvers.split_bregman import SplitBregman

from .penalty_tables import Row, best_setting, write_table


def reproduce(
    image: str | None,
    looks: Sequence[float],
    weights: Sequence[float],
    seeds: int,
    curve_iterations: int,
    seed: int,
    output_dir: str,
) -> list[Row]:
    """The mean relative error over ``seeds`` draws, at the best of ``weights`` and with the defaults.

    The grey levels of ``image`` are the reflectivity; without one, a small procedural scene serves. The
    curves are those of the first number of looks.
    """
    truth = _reflectivity(image, seed)
    draws = {m: torch.stack([speckle.simulate(truth, m, seed=seed + n) for n in range(seeds)]) for m in looks}
    rows = [row for m, noisy in draws.items() for row in _rows(truth, noisy, m, weights)]
    _plot_curves(draws[looks[0]][0], looks[0], curve_iterations, Path(output_dir, "figure-2.png"))
    panels: dict[str, np.ndarray] = {}
    for m, noisy in draws.items():
        clean = SplitBregman()(noisy[0], m)
        panels |= {f"{title}, M={m}": x for title, x in metrics.comparison_panels(clean, noisy[0]).items()}
    metrics.save_panels(panels, Path(output_dir, "figure-1.png"), columns=3)
    return write_table(rows, output_dir)


def _reflectivity(image: str | None, seed: int) -> Tensor:
    if image is None:
        return speckle.landscape(32, seed).mean(-1)
    with Image.open(image) as file:
        return torch.from_numpy(np.array(file.convert("F")))


def _rows(truth: Tensor, noisy: Tensor, looks: float, weights: Sequence[float]) -> list[Row]:
    def measure(setting: Row) -> Row:
        history = SplitBregman(**setting).history(noisy, looks)
        error = np.mean([metrics.relative_error(clean, truth) for clean in history.estimate])
        return {"Err": float(error), "iterations": round(float(history.iterations.float().mean()))}

    best = best_setting({"weight": list(weights)}, measure, "Err", sign=-1)
    return [{"M": looks, **best}, {"M": looks, **measure({}), "setting": "defaults"}]


def _plot_curves(noisy: Tensor, looks: float, iterations: int, path: Path) -> None:
    history = SplitBregman(iterations=iterations, tolerance=0).history(noisy.double(), looks)
    curves = {
        "objective $L(z^k)$": history.objective[:, 0],
        r"constraint $\|z^k - u^k\|^2$": history.residual[:, 0].square() * noisy.numel(),
    }
    figure = Figure((9, 3.5), layout="constrained")
    for axes, (label, curve), scale in zip(
        figure.subplots(1, 2), curves.items(), ("linear", "log"), strict=True
    ):
        axes.plot(range(1, iterations + 1), curve)
        axes.set(xlabel="iteration", title=label, yscale=scale)
    figure.savefig(path)
