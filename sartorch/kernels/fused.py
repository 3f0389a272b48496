"""A native kernel as a ``torch.library`` op, paired with the torch code that defines it."""

from collections.abc import Callable, Container
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor

from sartorch.kernels import cpu, cuda
from sartorch.kernels.backend import backend_name, warn_of_torch_path
from sartorch.kernels.op import Backward, Op, Reference
from sartorch.kernels.verification import is_trusted


class FusedOp(Op):
    """The op ``sartorch::<name>``, computed by ``native/ops/<name>.cpp`` where that can run.

    Call it as ``op(inputs, dimension, settings)``. Inputs are real tensors of one precision on one
    device, and the first is ``(B, C, H, W)``. The kernel trusts their shapes, so callers check them.

    Args:
        name: of the source file and of the op.
        reference: the same function in torch, with the same arguments. It serves wherever the kernel
            cannot, and is what the kernel is tested against.
        dimensions: the matrix sizes that the kernel is built for.
        allocate: as for ``Op``, like ``backward`` and the ``rules``, which are ``tangent`` and ``mapped``.
        passes: for a kernel whose pixels talk to their neighbours, the number of launches and of scratch
            planes that it needs where a lane is one pixel.
    """

    registry: ClassVar[dict[str, "FusedOp"]] = {}

    def __init__(
        self,
        name: str,
        reference: Reference,
        dimensions: Container[int],
        allocate: Reference | None = None,
        backward: Backward | None = None,
        passes: Callable[[list[float]], tuple[int, int]] | None = None,
        **rules: Any,
    ) -> None:
        super().__init__(name, reference, allocate, backward, **rules)
        self.dimensions, self.passes = dimensions, passes
        self.registry[name] = self

    def is_native(self, first: Tensor, dimension: int) -> bool:
        """Whether the kernel, not the reference, serves this first input."""
        supported = dimension in self.dimensions and first.dtype in (torch.float32, torch.float64)
        if not supported and first.is_cuda:
            warn_of_torch_path(f"{self.name} has no CUDA kernel for D={dimension} in {first.dtype}")
        return supported and first.numel() > 0 and backend_name(first.device) != "torch"

    def _run(self, inputs: list[Tensor], dimension: int, settings: list[float]) -> list[Tensor]:
        first = inputs[0]
        if not self.is_native(first, dimension) or (
            first.is_cuda and not is_trusted(self, dimension, first.dtype, first.device)
        ):
            return super()._run(inputs, dimension, settings)
        return self._launch([tensor.resolve_neg().contiguous() for tensor in inputs], dimension, settings)

    def _launch(self, inputs: list[Tensor], dimension: int, settings: list[float]) -> list[Tensor]:
        outputs = self.allocate(inputs, dimension, settings)
        backend = backend_name(inputs[0].device)
        launch = cuda.launch if backend == "cuda" else partial(cpu.launch, backend)
        if self.passes is None or backend not in ("cuda", "scalar"):
            launch(self.name, dimension, inputs, outputs, settings)
            return outputs
        count, planes = self.passes(settings)
        scratch = inputs[0].new_empty(len(inputs[0]), planes, *inputs[0].shape[2:])
        for index in range(count):
            launch(self.name, dimension, inputs, [*outputs, scratch], [*settings, index])
        return outputs
