"""Score real speckle against dates that the filter never saw: ``python -m benchmarks.real FOLDER``.

A case is an .npz with ``noisy`` and ``witness``, both ``(dates, bands, H, W)``. The filter gets the pixels
and nothing else. If the folder has a reference.json, its rows are printed too.
"""

import argparse
import json
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

import sartorch


def score(estimate: np.ndarray, noisy: np.ndarray, witness: np.ndarray) -> dict[str, float]:
    """The share of the noise between dates that is ``left``, and the ratio of mean ``power`` at its worst."""
    estimate, noisy, witness = (x.astype(float) for x in (estimate, noisy, witness))
    # Keeps a few pixels near zero from ruling the logarithm.
    offset = 0.02 * np.median(noisy, (2, 3), keepdims=True)
    after, before = (np.log((x + offset) / (witness + offset)).var((2, 3)).mean() for x in (estimate, noisy))
    powers = (estimate.mean((2, 3)) / noisy.mean((2, 3))).ravel()
    return {"left": float(2 * after / before - 1), "power": float(max(powers, key=lambda p: abs(p - 1)))}


def score_folder(folder: Path, despeckle: Callable[[np.ndarray], np.ndarray]) -> dict[str, dict[str, float]]:
    paths = sorted(folder.glob("*.npz"))
    if not paths:
        raise ValueError(f"{folder} holds no .npz case")
    cases = {path.stem: dict(np.load(path)) for path in paths}
    return {
        name: score(despeckle(case["noisy"]), case["noisy"], case["witness"]) for name, case in cases.items()
    }


def _row(name: str, scores: dict[str, dict[str, float]], cases: list[str]) -> str:
    lefts = [f"{scores[case]['left']:.3f}" if case in scores else "" for case in cases]
    mean = f"{np.mean([scores[case]['left'] for case in cases]):.3f}" if all(lefts) else ""
    worst = max((found["power"] for found in scores.values()), key=lambda power: abs(power - 1))
    return f"| {' | '.join([name, *lefts, mean, f'{worst:.3f}'])} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--denoisers", nargs="+", default=["default", "fast"])
    options = parser.parse_args()
    rows = {}
    for name in options.denoisers:
        rows[f"{name}, each date alone"] = score_folder(
            options.folder, partial(sartorch.despeckle, denoiser=name)
        )
        rows[f"{name}, as a series"] = score_folder(
            options.folder, partial(sartorch.despeckle_series, denoiser=name)
        )
    rows["our Quegan"] = score_folder(options.folder, partial(sartorch.despeckle_series, method="quegan"))
    cases, listing = list(rows["our Quegan"]), options.folder / "reference.json"
    for case, peers in (json.loads(listing.read_text()) if listing.exists() else {}).items():
        for peer, found in peers.items():
            rows.setdefault(peer, {})[case] = found
    print(f"| filter | {' | '.join(cases)} | mean | worst power |\n|{'---|' * (len(cases) + 3)}")
    print("\n".join(_row(name, scores, cases) for name, scores in rows.items()))


if __name__ == "__main__":
    main()
