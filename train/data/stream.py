"""An endless, seeded stream of batches: batch ``n`` is the same in every run, worker and resumption."""

import multiprocessing
import os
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
    """Base of the data modules. A subclass writes :meth:`draw`.

    Training batches are drawn by ``workers`` processes, while the last is trained on. By default
    there is one beside a CPU, and up to eight beside a GPU.
    """

    def __init__(
        self,
        seed: int = 0,
        steps_per_epoch: int = 100,
        validation_batches: int = 8,
        workers: int | None = None,
    ) -> None:
        super().__init__()
        self.seed, self.workers = seed, workers
        self.steps_per_epoch, self.validation_batches = steps_per_epoch, validation_batches

    def draw(self, generator: torch.Generator, index: int) -> Batch:
        raise NotImplementedError

    def draw_held_out(self, generator: torch.Generator, index: int) -> Batch:
        """A batch for validation. Another seed is enough, unless the scenes are finite."""
        return self.draw(generator, index)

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
        on_gpu = self.trainer is not None and self.trainer.strategy.root_device.type == "cuda"
        workers = self.workers
        if workers is None:
            workers = min(self._default_workers(on_gpu), len(indices)) if on_gpu or split == _TRAINING else 0
        batches = _Batches(self, split, indices)
        return DataLoader(batches, batch_size=None, num_workers=workers, pin_memory=on_gpu)

    def _default_workers(self, on_gpu: bool) -> int:
        if on_gpu:
            devices = self.trainer.num_devices if self.trainer else 1
            return min(max((os.cpu_count() or 1) // devices - 1, 1), 8)
        # Where processes are not forked, starting one in each epoch costs a CPU more than it saves.
        return int(multiprocessing.get_start_method() == "fork")


class _Batches(Dataset[Batch]):
    def __init__(self, stream: BatchStream, split: int, indices: range) -> None:
        self.stream, self.split, self.indices = stream, split, indices

    def __len__(self) -> int:
        return len(self.indices)

    def __getitem__(self, position: int) -> Batch:
        index = self.indices[position]
        seed = np.random.SeedSequence([self.stream.seed, self.split, index]).generate_state(1)[0]
        draw = self.stream.draw if self.split == _TRAINING else self.stream.draw_held_out
        return draw(torch.Generator().manual_seed(int(seed)), index)
