"""Procedural noise-free scenes of any matrix size, as planes ``(1, D*D, side, side)``.

A scene starts as a photograph or a map of parcels. It may then get what SAR scenes have and photographs
lack: heavy-tailed texture, point scatterers, a floor of noise, saturation and interferometric fringes.
"""

import math

import torch
from torch import Tensor
from torch.nn import functional

from sartorch.linalg import dimension, identity, map_planes, pack, trace, unpack
from sartorch.speckle.conditioning import condition
from sartorch.speckle.fields import covariance
from sartorch.speckle.simulation.scenes import coherence_matrix, kronecker, polsar_scene
from sartorch.speckle.simulation.textures import fractal, log_uniform, uniform
from sartorch.speckle.smoothing import gaussian_blur

from .patterns import MOST_PARCELS, chance, parcel_crop, photo_crop


class TruthMaker:
    """Draws scenes with one generator. Without ``photos`` it uses parcels and fractals alone."""

    def __init__(self, side: int, generator: torch.Generator, photos: list[Tensor] | None = None) -> None:
        self.side, self.generator, self.photos = side, generator, photos

    def __call__(self, size: int) -> Tensor:
        if size % 2 == 0 and self._chance(0.75 if size == 6 else 0.6):
            scene = pack(kronecker(self._interferometry(), unpack(self(size // 2))[0]))[None]
        else:
            scene = self._land(size)
        return condition(scene, self._log_uniform(100, 2000))

    def _land(self, size: int) -> Tensor:
        radar_like = self._chance(0.33 if size == 1 else 0.45)
        if self.photos and self._chance(0.45 if radar_like else 0.75):
            scene = self._photograph(size, gentle=radar_like)
        else:
            scene = self._parcels(size)
        if radar_like:
            return self._roughen(scene)
        return self._add_scatterers(scene, self._log_uniform(2e-4, 3e-3)) if self._chance(0.15) else scene

    def _photograph(self, size: int, gentle: bool) -> Tensor:
        assert self.photos
        # The livelier of two, since much of a photograph is sky or wall.
        crops = [photo_crop(self.photos, self.side, self.generator) for _ in range(2)]
        rgb = max(crops, key=lambda crop: float((crop.mean(0) + 0.05).log().std()))
        if size == 3 and self._chance(0.3 if gentle else 0.7):
            vivid = rgb.mean(0).lerp(rgb, self._log_uniform(1, 3)).clamp(0, 1)
            scene = pack(polsar_scene((vivid + self._log_uniform(0.01, 0.1)).permute(1, 2, 0)))[None]
            return condition(scene, self._log_uniform(30, 500))
        logs = (rgb + self._log_uniform(0.01, 0.15)).log()
        logs = logs - logs.mean((1, 2), keepdim=True)
        contrast = (
            self._uniform(0.7, 2) if gentle else self._uniform(1.0, 3.2) * (-1 if self._chance(0.15) else 1)
        )
        grey = (contrast * logs.mean(0)).clamp(-7, 7)
        return self._colour(size, grey, torch.cat([(logs - logs.mean(0)) * 3, grey[None] * 0.3]))

    def _parcels(self, size: int) -> Tensor:
        """Drawn at twice the size and shrunk, or drawn sharp, so that edges are soft or hard."""
        zoom = 2 if self._chance(0.6) else 1
        values = self._normal(5, MOST_PARCELS + 1)[:, parcel_crop(zoom * self.side, self.generator)]
        values = functional.avg_pool2d(values, zoom)
        shading = fractal(5, self.side, self.generator, self._uniform(1.2, 3)) * self._uniform(0, 0.6) ** 2
        values = values + shading
        scene = self._colour(size, values[0] * self._log_uniform(0.3, 2), values[1:])
        return gaussian_blur(scene, self._uniform(0.4, 1.2)) if self._chance(0.3) else scene

    def _colour(self, size: int, level: Tensor, factors: Tensor) -> Tensor:
        """A log-power, and factors ``(K, side, side)`` that each push the log-covariance one random way."""
        if size == 1:
            return level.exp()[None, None]
        strengths = self._log_uniform(0.15, 1.2) * torch.rand(len(factors), generator=self.generator)
        directions = self._normal(size**2, len(factors)) * strengths / math.sqrt(size)
        base = self._normal(size**2, 1, 1) * self._uniform(0.2, 1.3) / math.sqrt(size)
        logs = (torch.einsum("ck,khw->chw", directions, factors.clamp(-4, 4)) + base)[None]
        return map_planes("exp", logs + level * identity(logs))

    def _roughen(self, scene: Tensor) -> Tensor:
        """Texture and scatterers, dense in the bright parts as in a town, then the blur of a processor."""
        brightness = trace(scene).log()
        brightness = (brightness - brightness.mean()) / (brightness.std() + 0.2)
        town = (self._uniform(0, 3) * brightness + self._uniform(-1.5, 2)).sigmoid()
        texture = fractal(1, self.side, self.generator, self._uniform(0, 1.3), self._uniform(0, 0.8))
        blocks = self._street_grid() if self._chance(0.4) else torch.zeros(())
        scene = scene * ((0.15 + town) * (self._uniform(0.1, 1.1) * texture + blocks)).exp()
        scene = self._add_scatterers(scene, self._log_uniform(5e-4, 0.05) * town * (2 * blocks).sigmoid() * 2)
        size = dimension(scene)
        if self._chance(0.3 if size == 1 else 0.8):
            # A scene estimated from real data keeps a trace of that data's speckle.
            vectors = unpack(map_planes("sqrt", scene)) * self._normal(
                self.side, self.side, 1, size, complex_=True
            )
            scene = scene.lerp(pack(covariance(vectors.sum(-1))), self._uniform(0.1, 0.8))
            scene = gaussian_blur(scene, self._uniform(0.5, 1.4))
        elif self._chance(0.5):
            scene = gaussian_blur(scene, self._uniform(0.3, 0.8))
        if size == 1 and self._chance(0.5):
            floor, ceiling = scene.quantile(torch.tensor([self._uniform(0, 0.4), self._uniform(0.8, 1)]))
            scene = scene.minimum(ceiling) + floor
        return scene

    def _add_scatterers(self, scene: Tensor, density: float | Tensor) -> Tensor:
        """Rank-one points, most a few times brighter than their background and a few up to 40 dB."""
        size = dimension(scene)
        present, draw = torch.rand(2, 1, 1, self.side, self.side, generator=self.generator)
        gain = (2 * (draw + 1e-6) ** -self._uniform(0.7, 2.2)).clamp(max=1e4) * (present < density)
        vectors = self._normal(1, self.side, self.side, size, complex_=True) + self._normal(
            size, complex_=True
        )
        points = pack(covariance(functional.normalize(vectors, dim=-1))) * gain * trace(scene)
        return scene + (gaussian_blur(points, self._uniform(0.3, 0.9)) if self._chance(0.5) else points)

    def _street_grid(self) -> Tensor:
        angle, axis = self._uniform(0, math.pi), torch.arange(self.side)
        waves = [
            ((axis[:, None] * math.cos(turn) + axis * math.sin(turn)) * self._log_uniform(0.3, 1.8)).cos()
            for turn in (angle, angle + math.pi / 2)
        ]
        return waves[0] * self._uniform(0, 1) + waves[1] * self._uniform(0, 0.6)

    def _interferometry(self) -> Tensor:
        terrain, decorrelation = fractal(2, 2 * self.side, self.generator, self._uniform(2.4, 4.5))
        terrain, decorrelation = terrain[: self.side, : self.side], decorrelation[: self.side, : self.side]
        axis, tilt = torch.arange(self.side), self._normal(2) * 0.7
        slope = terrain.diff(dim=0).square().mean().sqrt()
        phase = (terrain / slope + tilt[0] * axis[:, None] + tilt[1] * axis) * self._log_uniform(0.02, 0.5)
        heights, qualities = self._normal(2, MOST_PARCELS + 1)[:, parcel_crop(self.side, self.generator)]
        if self._chance(0.25):
            phase = phase + heights * self._uniform(0.2, 1.5)
        logit = self._uniform(-0.5, 2.5) + decorrelation * self._uniform(0, 1.2)
        if self._chance(0.3):
            logit = logit + qualities * self._uniform(0, 1.5)
        elif self._chance(0.5):
            patches = fractal(1, self.side, self.generator, 1.0, self._uniform(2, 7))[0] > self._uniform(
                0.3, 1.5
            )
            logit = logit - patches * self._uniform(1, 4)
        return coherence_matrix(0.985 * logit.sigmoid(), phase)

    def _chance(self, probability: float) -> bool:
        return chance(self.generator, probability)

    def _uniform(self, low: float, high: float) -> float:
        return uniform(self.generator, low, high)

    def _log_uniform(self, low: float, high: float) -> float:
        return log_uniform(self.generator, low, high)

    def _normal(self, *shape: int, complex_: bool = False) -> Tensor:
        return torch.randn(
            shape, generator=self.generator, dtype=torch.complex64 if complex_ else torch.float32
        )
