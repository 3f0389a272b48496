"""Fixed cases for scoring: .npz files with ``truth`` and ``noisy`` ``(H, W, D, D)``, and ``looks``."""

from pathlib import Path

import numpy as np
import torch

from .stream import Batch, BatchStream


class Cases(BatchStream):
    """One case a batch, in the order of their names."""

    def __init__(self, folder: str, pattern: str = "*.npz") -> None:
        self.paths = sorted(Path(folder).glob(pattern))
        if not self.paths:
            raise ValueError(f"{folder} holds no {pattern}")
        super().__init__(steps_per_epoch=len(self.paths), validation_batches=len(self.paths))

    def draw(self, generator: torch.Generator, index: int) -> Batch:
        with np.load(self.paths[index % len(self.paths)]) as file:
            return [{key: torch.tensor(file[key])[None] for key in ("truth", "noisy", "looks")}]
