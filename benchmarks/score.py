"""Score a despeckler on a folder of cases: ``python -m benchmarks.score FOLDER [--denoiser tv]``.

A case is an .npz with ``truth``, ``noisy`` and ``looks``. If the folder has a reference.json, ratios to its
entries are given too.
"""

import argparse
import json
from collections.abc import Iterator
from pathlib import Path
from statistics import geometric_mean
from typing import NamedTuple

import numpy as np

import sartorch

PEERS = ("mulog_tv", "mulog_bm3d")


class Case(NamedTuple):
    name: str
    truth: np.ndarray
    noisy: np.ndarray
    looks: float


def cases(folder: Path) -> Iterator[Case]:
    """The cases of a folder, by name."""
    paths = sorted(folder.glob("*.npz"))
    if not paths:
        raise ValueError(f"{folder} holds no .npz case")
    for path in paths:
        with np.load(path) as file:
            yield Case(path.stem, file["truth"], file["noisy"], float(file["looks"]))


def score(estimate: np.ndarray, truth: np.ndarray) -> dict[str, float]:
    """The symmetric Wishart divergence per look, and the ratio of mean spans, of fields ``(H, W, D, D)``."""
    estimate, truth = estimate.astype(complex), truth.astype(complex)
    both_ways = np.linalg.solve(truth, estimate) + np.linalg.solve(estimate, truth)
    spans = [np.einsum("...ii", field).real.mean() for field in (both_ways, estimate, truth)]
    return {"kl": float(spans[0] - 2 * truth.shape[-1]), "power": float(spans[1] / spans[2])}


def score_uncertainty(estimate: np.ndarray, deviation: np.ndarray, truth: np.ndarray) -> dict[str, float]:
    """The share of spans within their 90% interval, and the error of the least sure tenth over the surest."""
    error = 10 * np.log10(np.einsum("...ii", estimate).real / np.einsum("...ii", truth).real)
    low, high = np.quantile(deviation, [0.1, 0.9])
    contrast = np.sqrt(np.mean(error[deviation >= high] ** 2) / np.mean(error[deviation <= low] ** 2))
    return {"covered": float(np.mean(abs(error) <= 1.645 * deviation)), "contrast": float(contrast)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--method", default="mulog")
    parser.add_argument("--denoiser")
    parser.add_argument("--estimate-looks", action="store_true", help="do not pass each case's looks")
    parser.add_argument("--uncertainty", action="store_true", help="score the uncertainty too")
    options = parser.parse_args()
    listing = options.folder / "reference.json"
    reference = json.loads(listing.read_text()) if listing.exists() else {}

    ratios: dict[str, list[list[float]]] = {"white": [], "correlated": []}
    columns = ["case", "kl", "power", *(f"kl / {peer}" for peer in PEERS if reference)]
    columns += ["covered", "contrast"] if options.uncertainty else []
    print(f"| {' | '.join(columns)} |\n{'|---' * len(columns)}|")
    for case in cases(options.folder):
        looks = None if options.estimate_looks else case.looks
        result = sartorch.despeckle(
            case.noisy, looks, options.method, options.denoiser, return_uncertainty=options.uncertainty
        )
        found = score(result[0] if options.uncertainty else result, case.truth)
        of_deviation = score_uncertainty(result[0], result[1], case.truth) if options.uncertainty else {}
        against = [found["kl"] / reference[case.name][peer]["kl"] for peer in PEERS if case.name in reference]
        if against:
            ratios["correlated" if case.name.endswith("-correlated") else "white"].append(against)
        figures = [found["power"], *against, *of_deviation.values()]
        print(f"| {case.name} | {found['kl']:.4f} |", *(f"{figure:.3f} |" for figure in figures))
    for kind, rows in ratios.items():
        if rows:
            means = (f"{geometric_mean(column):.3f} |" for column in zip(*rows, strict=True))
            print(f"| {kind} cases, geometric mean | | |", *means)


if __name__ == "__main__":
    main()
