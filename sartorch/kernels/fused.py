"""A native kernel as a ``torch.library`` op, paired with the torch code that defines it."""

from collections.abc import Callable, Container, Sequence
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor

from sartorch.kernels import cpu, cuda
from sartorch.kernels.backend import backend_name, warn_of_torch_path
from sartorch.kernels.verification import is_trusted

Reference = Callable[[list[Tensor], int, list[float]], list[Tensor]]
Backward = Callable[[list[Tensor], list[Tensor], list[Tensor], int, list[float]], list[Tensor | None]]


class FusedOp:
    """The op ``sartorch::<name>``, computed by ``native/ops/<name>.cpp`` where that can run.

    Call it as ``op(inputs, dimension, settings)``. Inputs are real tensors of one precision on one
    device, and the first is ``(B, C, H, W)``. The kernel trusts their shapes, so callers check them.

    Args:
        name: of the source file and of the op.
        reference: the same function in torch, with the same arguments. It serves wherever the kernel
            cannot, and is what the kernel is tested against.
        dimensions: the matrix sizes that the kernel is built for.
        allocate: makes the empty outputs. By default there is one, shaped like the first input.
        backward: ``(gradients, inputs, outputs, dimension, settings)`` to the inputs' gradients. By
            default the reference is run again and differentiated.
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
    ) -> None:
        self.name, self.reference, self.dimensions, self.backward = name, reference, dimensions, backward
        self.allocate = allocate or (
            lambda inputs, dimension, settings: [inputs[0].new_empty(inputs[0].shape)]
        )
        self.passes = passes
        # Not torch.library.custom_op, whose first call spends seconds importing the compiler.
        qualified = f"sartorch::{name}"
        torch.library.define(qualified, "(Tensor[] inputs, int dimension, float[] settings) -> Tensor[]")
        torch.library.impl(qualified, ("cpu", "cuda"), self._run)
        torch.library.register_fake(qualified, self.allocate)
        torch.library.register_autograd(qualified, self._gradients, setup_context=_remember)
        self.registry[name] = self

    def __call__(
        self, inputs: Sequence[Tensor], dimension: int, settings: Sequence[float] = ()
    ) -> list[Tensor]:
        first, numbers = inputs[0], [float(setting) for setting in settings]
        if any(tensor.dtype != first.dtype or tensor.device != first.device for tensor in inputs):
            raise ValueError(f"the inputs of {self.name} must share one precision and one device")
        if self.is_native(first, dimension):
            return getattr(torch.ops.sartorch, self.name)(list(inputs), dimension, numbers)
        if self.backward is None:
            return self._run_reference(list(inputs), dimension, numbers)
        return list(_WithBackward.apply(self, dimension, numbers, *inputs))

    def is_native(self, first: Tensor, dimension: int) -> bool:
        """Whether the kernel, not the reference, serves this first input."""
        supported = dimension in self.dimensions and first.dtype in (torch.float32, torch.float64)
        if not supported and first.is_cuda:
            warn_of_torch_path(f"{self.name} has no CUDA kernel for D={dimension} in {first.dtype}")
        return supported and first.numel() > 0 and backend_name(first.device) != "torch"

    def _run_reference(self, inputs: list[Tensor], dimension: int, settings: list[float]) -> list[Tensor]:
        with torch.autocast(inputs[0].device.type, enabled=False):
            return self.reference(inputs, dimension, settings)

    def _run(self, inputs: list[Tensor], dimension: int, settings: list[float]) -> list[Tensor]:
        inputs = [tensor.resolve_neg().contiguous() for tensor in inputs]
        if inputs[0].is_cuda and not is_trusted(self, dimension, inputs[0].dtype, inputs[0].device):
            return [tensor.contiguous() for tensor in self._run_reference(inputs, dimension, settings)]
        return self._launch(inputs, dimension, settings)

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

    def _gradients(self, context: Any, gradients: list[Tensor]) -> tuple[list[Tensor | None], None, Any]:
        saved = list(context.saved_tensors)
        inputs, outputs = saved[: context.count], saved[context.count :]
        if self.backward is None:
            found = self._differentiate_reference(gradients, inputs, context.dimension, context.settings)
        else:
            found = self.backward(gradients, inputs, outputs, context.dimension, context.settings)
        # The op's rules want the structure of the arguments back, and see an empty list as a container.
        return found, None, None if context.settings else []

    def _differentiate_reference(
        self, gradients: list[Tensor], inputs: list[Tensor], dimension: int, settings: list[float]
    ) -> list[Tensor | None]:
        higher_order = torch.is_grad_enabled()
        with torch.enable_grad():
            # Fresh views, or an input that derives from another would be counted twice.
            views = [tensor.view_as(tensor) for tensor in inputs]
            outputs = self._run_reference(views, dimension, settings)
            used = [(out, grad) for out, grad in zip(outputs, gradients, strict=True) if out.requires_grad]
            wanted = [view for view in views if view.requires_grad]
            results, seeds = zip(*used, strict=True)
            found = iter(
                torch.autograd.grad(results, wanted, seeds, create_graph=higher_order, allow_unused=True)
            )
        return [next(found) if view.requires_grad else None for view in views]


def _remember(ctx: Any, inputs: tuple[list[Tensor], int, list[float]], output: Sequence[Tensor]) -> None:
    tensors, ctx.dimension, ctx.settings = inputs
    ctx.count = len(tensors)
    ctx.save_for_backward(*tensors, *output)


class _WithBackward(torch.autograd.Function):
    """The reference of an op, with the op's own backward rule."""

    @staticmethod
    def forward(ctx: Any, op: FusedOp, dimension: int, settings: list[float], *inputs: Tensor) -> Any:
        outputs = op._run_reference(list(inputs), dimension, settings)
        ctx.op = op
        _remember(ctx, (list(inputs), dimension, settings), outputs)
        return tuple(outputs)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Any:
        return None, None, None, *ctx.op._gradients(ctx, list(gradients))[0]
