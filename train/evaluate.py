"""Score any solver and denoiser on any data: ``python -m train.evaluate``, with ``--multirun`` to sweep."""

import json
from pathlib import Path
from statistics import fmean, geometric_mean
from typing import Any

import torch
from torch import nn

from sartorch import solvers
from sartorch.files import atomic_output
from sartorch.linalg import map_planes, pack
from sartorch.solvers.despeckler import Despeckler
from sartorch.speckle.fields import as_planes
from sartorch.tasks.arrays import choose_device

from . import losses
from .data.stream import BatchStream, Group
from .launch import main

FORMAT_VERSION = 1


def saved_solver(choice: str, denoiser: Any = None) -> nn.Module:
    """The whole solver that a file or a class name gives."""
    solver = solvers.resolve(choice, denoiser)
    if solver is None:
        raise ValueError(f"{choice} is no file, and no pkg.module:Class")
    return solver


def score_super_resolution(solver: Any, group: Group) -> dict[str, list[float]]:
    """Per image: the gain over bicubic interpolation, in dB, under the degradation that training uses."""
    from .studies.unrolled_superres import SuperResolutionTraining

    if "truth" not in group:
        raise ValueError(f"{type(solver).__name__} is scored on super-resolution, which needs truths")
    task = SuperResolutionTraining(solver, torch.optim.Adam).to(group["truth"].device).eval()
    return {"gain_db": (-task.losses(group)).tolist()}


def score_group(solver: Any, group: Group) -> dict[str, list[float]]:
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
    solver: nn.Module, data: BatchStream, output_dir: str, device: str | None = None
) -> dict[str, Any]:
    """Score the validation batches, print the means and write them with every image's to scores.json."""
    target = choose_device(device)
    solver.to(target).eval()
    score = score_group if isinstance(solver, Despeckler) else score_super_resolution
    images: dict[str, list[float]] = {}
    with torch.no_grad():
        for group in (group for batch in data.val_dataloader() for group in batch):
            for name, values in score(solver, {key: x.to(target) for key, x in group.items()}).items():
                images.setdefault(name, []).extend(values)
    means = {
        name: (geometric_mean if name in ("kl", "power") else fmean)(values)
        for name, values in images.items()
    }
    report = {"format_version": FORMAT_VERSION, "mean": means, "images": images}
    with atomic_output(Path(output_dir, "scores.json"), overwrite=True) as staged:
        staged.write_text(json.dumps(report, indent=1))
    print("  ".join(f"{name} {value:.4f}" for name, value in means.items()))
    return report


if __name__ == "__main__":
    main("evaluate")
