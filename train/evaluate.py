"""Score any solver and denoiser on any data: ``python -m train.evaluate``, with ``--multirun`` to sweep."""

import json
from pathlib import Path
from statistics import fmean, geometric_mean
from typing import Any

import hydra
import torch

from sartorch.linalg import map_planes, pack
from sartorch.solvers.despeckler import Despeckler
from sartorch.speckle.fields import as_planes
from sartorch.tasks.arrays import choose_device
from train import losses
from train.__main__ import CONFIGS, run
from train.data.stream import BatchStream, Group

FORMAT_VERSION = 1


def score_group(solver: Despeckler, group: Group) -> dict[str, list[float]]:
    """Per image: the power kept, and the divergence from the truth or else the other date's likelihood."""
    planes, mask = as_planes(solver(group["noisy"], group["looks"]))
    logs = map_planes("log", planes) * mask
    reference, known = as_planes(group.get("truth", group["noisy"]))
    scores = {"power": losses.power_error(logs, reference, mask & known).exp()}
    if "truth" in group:
        scores["kl"] = losses.wishart_divergence(logs, map_planes("log", pack(group["truth"])), mask)
    else:
        other, known = as_planes(group["other"])
        scores["likelihood"] = losses.wishart_likelihood(logs, other, mask & known)
    return {name: values.tolist() for name, values in scores.items()}


def evaluate(
    solver: Despeckler, data: BatchStream, output_dir: str, device: str | None = None
) -> dict[str, Any]:
    """Score the validation batches, print the means and write them with every image's to scores.json."""
    target = choose_device(device)
    solver.to(target).eval()
    images: dict[str, list[float]] = {}
    with torch.no_grad():
        for group in (group for batch in data.val_dataloader() for group in batch):
            for name, values in score_group(solver, {key: x.to(target) for key, x in group.items()}).items():
                images.setdefault(name, []).extend(values)
    means = {
        name: (fmean if name == "likelihood" else geometric_mean)(values) for name, values in images.items()
    }
    report = {"format_version": FORMAT_VERSION, "mean": means, "images": images}
    Path(output_dir, "scores.json").write_text(json.dumps(report, indent=1))
    print("  ".join(f"{name} {value:.4f}" for name, value in means.items()))
    return report


if __name__ == "__main__":
    hydra.main(CONFIGS, "evaluate", version_base="1.3")(run)()
