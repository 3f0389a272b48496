"""The job of every training experiment: fit, then export."""

from pathlib import Path

from lightning import LightningDataModule, Trainer

from sartorch.denoisers import checkpoints
from train.modules import Training


def fit(
    module: Training, data: LightningDataModule, trainer: Trainer, output_dir: str, resume: str | None = None
) -> Path:
    """Train, from the Lightning checkpoint ``resume`` if given, and return the exported weights' path."""
    trainer.fit(module.train(), datamodule=data, ckpt_path=resume, weights_only=True)
    path = Path(output_dir, "weights.safetensors")
    if trainer.is_global_zero:
        checkpoints.save(module.product(), path, {"steps": trainer.global_step})
        print(f"exported {path}")
    return path
