"""An endless, seeded stream of batches: batch ``n`` is the same in every run, worker and resumption."""

from typing import Any

import numpy as np
import torch
from lightning import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

# A batch is a list of groups, since images of different matrix sizes cannot be stacked.
Group = dict[str, Tensor]
Batch = list[Group]

_TRAINING, _VALIDATION = 0, 1


class BatchStream(LightningDataModule):
    """Base of the data modules. A subclass writes :meth:`draw`."""

    def __init__(
        self, seed: int = 0, steps_per_epoch: int = 100, validation_batches: int = 8, workers: int = 0
    ) -> None:
        super().__init__()
        self.seed, self.workers = seed, workers
        self.steps_per_epoch, self.validation_batches = steps_per_epoch, validation_batches

    def draw(self, generator: torch.Generator, index: int) -> Batch:
        raise NotImplementedError

    def train_dataloader(self) -> DataLoader[Any]:
        trainer = self.trainer
        epoch, rank, ranks = (
            (trainer.current_epoch, trainer.global_rank, trainer.world_size) if trainer else (0, 0, 1)
        )
        first = (epoch * ranks + rank) * self.steps_per_epoch
        return self._loader(_TRAINING, range(first, first + self.steps_per_epoch))

    def val_dataloader(self) -> DataLoader[Any]:
        return self._loader(_VALIDATION, range(self.validation_batches))

    def _loader(self, split: int, indices: range) -> DataLoader[Any]:
        return DataLoader(_Batches(self, split, indices), batch_size=None, num_workers=self.workers)


class _Batches(Dataset[Batch]):
    def __init__(self, stream: BatchStream, split: int, indices: range) -> None:
        self.stream, self.split, self.indices = stream, split, indices

    def __len__(self) -> int:
        return len(self.indices)

    def __getitem__(self, position: int) -> Batch:
        index = self.indices[position]
        seed = np.random.SeedSequence([self.stream.seed, self.split, index]).generate_state(1)[0]
        return self.stream.draw(torch.Generator().manual_seed(int(seed)), index)
