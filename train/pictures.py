"""What a run leaves to look at: its curves and a despeckled sample, after every validation."""

from pathlib import Path
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from matplotlib.figure import Figure

from .data.stream import Batch


class Pictures(Callback):
    """Writes ``curves.png`` and ``pictures/step-N.png`` into a folder."""

    def __init__(self, folder: str) -> None:
        self.folder = Path(folder)
        self.curves: dict[str, list[tuple[int, float]]] = {}

    def state_dict(self) -> dict[str, Any]:
        return self.curves

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.curves = state_dict

    def on_validation_batch_end(
        self,
        trainer: Trainer,
        module: Any,
        outputs: Any,
        batch: Batch,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if batch_idx or not trainer.is_global_zero or not hasattr(module, "preview"):
            return
        figure = Figure(figsize=(9, 3 * len(batch)), layout="constrained")
        for row, group in zip(figure.subplots(len(batch), 3, squeeze=False), batch, strict=True):
            fields = {"noisy": group["noisy"], "despeckled": module.preview(group)}
            fields |= {name: group[name] for name in ("truth", "other") if name in group}
            spans = {
                name: torch.einsum("hwii->hw", field[0]).real.log().cpu() for name, field in fields.items()
            }
            low, high = spans["despeckled"].nanquantile(torch.tensor([0.01, 0.99])).tolist()
            for axes, (name, span) in zip(row, spans.items(), strict=False):
                axes.imshow(span, cmap="gray", vmin=low - 0.5, vmax=high + 0.5)
                axes.set(title=name, xticks=[], yticks=[])
        (self.folder / "pictures").mkdir(parents=True, exist_ok=True)
        figure.savefig(self.folder / "pictures" / f"step-{trainer.global_step:06d}.png", dpi=80)
        for logger in trainer.loggers:
            if isinstance(logger, TensorBoardLogger):
                logger.experiment.add_figure("validation/sample", figure, trainer.global_step, close=False)

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        for name, value in trainer.callback_metrics.items():
            self.curves.setdefault(name, []).append((trainer.global_step, float(value)))
        if trainer.is_global_zero and self.curves:
            figure = Figure(figsize=(6, 4), layout="constrained")
            axes = figure.subplots()
            for name, points in self.curves.items():
                axes.plot(*zip(*points, strict=True), marker=".", label=name)
            axes.set_xlabel("step")
            axes.legend()
            figure.savefig(self.folder / "curves.png", dpi=80)
