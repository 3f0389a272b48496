"""The job of every training experiment: fit, then export."""

from pathlib import Path
from typing import Any

import torch
from lightning import LightningDataModule, Trainer

from sartorch.denoisers import checkpoints
from sartorch.tasks.arrays import choose_device

from .modules import Training
from .verdict import compare, describe, held_out_losses


def make_trainer(accelerator: Any = "auto", **settings: Any) -> Trainer:
    """Lightning's ``Trainer``. It would pick Apple's MPS, which lacks the double precision that we use."""
    if accelerator == "mps":
        raise ValueError("MPS lacks the double precision that sartorch needs; use trainer.accelerator=cpu")
    if accelerator == "gpu" and not torch.cuda.is_available():
        raise ValueError("there is no CUDA device to train on; use trainer.accelerator=cpu")
    return Trainer(accelerator=choose_device(None).type if accelerator == "auto" else accelerator, **settings)


def fit(
    module: Training,
    data: LightningDataModule,
    trainer: Trainer,
    output_dir: str,
    resume: str | None = None,
    arguments: dict[str, Any] | None = None,
) -> Path:
    """Train, from the Lightning checkpoint ``resume`` if given, and return the exported weights' path.

    ``arguments`` are those of the user's own classes, as ``denoisers.save`` takes them.
    """
    device = trainer.strategy.root_device
    judged = module.is_judged and trainer.is_global_zero
    before = held_out_losses(module, data, device) if judged else None
    trainer.fit(module.train(), datamodule=data, ckpt_path=resume, weights_only=True)
    path = Path(output_dir, "weights.safetensors")
    if trainer.is_global_zero:
        notes: dict[str, Any] = {"steps": trainer.global_step}
        if before is not None:
            notes["held_out"] = compare(before, held_out_losses(module, data, device))
            print(describe(notes["held_out"]))
        checkpoints.save(module.product(), path, notes, solver=module.around_product(), arguments=arguments)
        print(f"exported {path}")
    return path
