"""A despeckler with its scene's calibration: what is applied to tiles, here or on a worker."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from sartorch.io.basis import change_basis
from sartorch.solvers.despeckler import Calibration, Despeckler
from sartorch.tasks.arrays import choose_device


@dataclass
class TileSolver:
    """Despeckles tiles of intensities (C, h, w), band by band, or of matrices (h, w, D, D).

    Results depend on the polarimetric basis, so coherency matrices are solved as covariances.

    Attributes:
        calibrations: one for each band, or one for the matrices; None for a band with no data.
        batch: how many tiles are solved at once. It is halved whenever the device runs out of memory.
    """

    solver: Despeckler
    basis: str | None
    device: str | None = None
    batch: int = 1
    calibrations: tuple[Calibration | None, ...] = ()

    def calibrate(self, sample: np.ndarray, looks: float | None) -> tuple[Calibration | None, ...]:
        """The calibrations for a sample of the scene, on the CPU."""
        device = choose_device(self.device)
        solver = self.solver.to(device)
        with torch.no_grad():
            return tuple(
                _on_cpu(solver.calibrate(_upload([image], device), looks)) if _has_data(image) else None
                for image in self._images(sample)
            )

    def __call__(self, tiles: list[np.ndarray]) -> list[np.ndarray]:
        images = [self._images(tile) for tile in tiles]
        results = [np.full_like(tile, np.nan) for tile in images]
        for band, calibration in enumerate(self.calibrations):
            waiting = [number for number, tile in enumerate(images) if _has_data(tile[band])]
            while waiting:
                solved = self._solve([images[number][band] for number in waiting], calibration)
                for image in solved:
                    results[waiting.pop(0)][band] = image
        return [change_basis(result[0], "C", self.basis) if self.basis else result for result in results]

    def _images(self, pixels: np.ndarray) -> np.ndarray:
        """The images that are solved apart, along the first axis."""
        return change_basis(pixels, self.basis, "C")[None] if self.basis else pixels

    def _solve(self, images: list[np.ndarray], calibration: Calibration | None) -> np.ndarray:
        """The results of as many of the first images as the device has room for."""
        device = choose_device(self.device)
        solver = self.solver.to(device)
        while True:
            try:
                with torch.no_grad():
                    return _download(solver(_upload(images[: self.batch], device), None, calibration))
            except torch.OutOfMemoryError as error:
                self.batch = min(self.batch, len(images)) // 2
                if not self.batch:
                    raise OSError(
                        f"one tile does not fit in the memory of {device}; try a smaller --tile"
                    ) from error
            # Out here the failed attempt's tensors have been released.
            torch.cuda.empty_cache()


def _has_data(image: np.ndarray) -> bool:
    return bool(np.isfinite(image[..., 0, 0] if image.ndim == 4 else image).any())


def _upload(images: list[np.ndarray], device: torch.device) -> Tensor:
    batch = torch.from_numpy(np.stack(images))
    return batch.pin_memory().to(device, non_blocking=True) if device.type == "cuda" else batch.to(device)


def _download(result: Tensor) -> np.ndarray:
    if result.is_cuda:
        result = torch.empty(result.shape, dtype=result.dtype, pin_memory=True).copy_(result)
    return result.cpu().resolve_conj().numpy()


def _on_cpu(calibration: Calibration) -> Calibration:
    fitted = {name: tensor.cpu() for name, tensor in calibration.fitted.items()}
    return replace(calibration, looks=calibration.looks.cpu(), scale=calibration.scale.cpu(), fitted=fitted)
