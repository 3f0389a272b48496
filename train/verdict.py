"""Whether tuning beat the weights that it began with, on ground that it did not train on."""

from typing import Any

import torch
from lightning import LightningDataModule
from torch import Tensor

from .modules import Training

# The crops overlap, so they are fewer samples than they seem, and two standard errors would be too few.
_STANDARD_ERRORS = 3


@torch.no_grad()
def held_out_losses(module: Training, data: LightningDataModule, device: torch.device) -> Tensor:
    """The loss of each validation image."""
    module.to(device).eval()
    groups = [group for batch in data.val_dataloader() for group in batch]
    return torch.cat(
        [module.losses({key: x.to(device) for key, x in group.items()}).cpu() for group in groups]
    )


def compare(before: Tensor, after: Tensor) -> dict[str, Any]:
    """The mean losses, the standard error of their change, and ``better``, ``worse`` or ``unclear``."""
    change = (after - before).double()
    error = float(change.std() / len(change) ** 0.5) if len(change) > 1 else None
    verdict = "unclear"
    if not change.isfinite().all():
        verdict = "worse"
    elif error is not None and abs(change.mean()) > _STANDARD_ERRORS * error:
        verdict = "better" if change.mean() < 0 else "worse"
    return {"before": float(before.mean()), "after": float(after.mean()), "error": error, "verdict": verdict}


def describe(result: dict[str, Any]) -> str:
    """The outcome of :func:`compare` as a sentence."""
    advice = {
        "better": "the result beats the weights that it began with",
        "worse": "the result is worse than the weights that it began with, so keep those",
        "unclear": "the result does not clearly beat the weights that it began with, so keep those",
    }
    margin = "" if result["error"] is None else f" (standard error of the change {result['error']:.4f})"
    losses = f"from {result['before']:.4f} to {result['after']:.4f}{margin}"
    return f"on held-out ground the loss went {losses}: {advice[result['verdict']]}"
