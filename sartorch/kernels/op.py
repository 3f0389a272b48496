"""A function with its own derivatives, as an op that autograd, ``torch.func`` and the compiler all take."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from sartorch.kernels.tracing import honouring_lazy_signs, is_transformed

Reference = Callable[[list[Tensor], int, list[float]], list[Tensor]]
Backward = Callable[[list[Tensor], list[Tensor], list[Tensor], int, list[float]], list[Tensor | None]]
Tangent = Callable[[list[Tensor | None], list[Tensor], list[Tensor], int, list[float]], list[Tensor]]
Call = Callable[[list[Tensor]], list[Tensor]]


def each_in_turn(call: Call, inputs: list[Tensor]) -> list[Tensor]:
    """The ``vmap`` rule that suits any op."""
    results = [call(list(one)) for one in zip(*inputs, strict=True)]
    return [torch.stack(outputs) for outputs in zip(*results, strict=True)]


def as_more_images(call: Call, inputs: list[Tensor]) -> list[Tensor]:
    """The ``vmap`` rule of an op whose inputs and outputs all begin with the batch."""
    return [x.unflatten(0, inputs[0].shape[:2]) for x in call([x.flatten(0, 1) for x in inputs])]


def as_leading_axis(call: Call, inputs: list[Tensor]) -> list[Tensor]:
    """The ``vmap`` rule of an op that takes any leading axes."""
    return call(inputs)


class Op:
    """The op ``sartorch::<name>``. Call it as ``op(inputs, dimension, settings)``.

    The compiler never looks inside it, so the function may branch on values and work in place.

    Args:
        name: of the op.
        reference: the function in torch. Its inputs share one precision and one device.
        allocate: makes the empty outputs. By default there is one, shaped like the first input.
        backward: ``(gradients, inputs, outputs, dimension, settings)`` to the inputs' gradients, in torch
            code and ops. By default the reference is differentiated, and serves under ``torch.func``.
        tangent: the same for forward mode, from the inputs' tangents, of which any may be None, to the
            outputs'. By default ``backward`` is transposed.
        mapped: calls the op on inputs that have one more axis in front, for ``vmap``.
    """

    def __init__(
        self,
        name: str,
        reference: Reference,
        allocate: Reference | None = None,
        backward: Backward | None = None,
        *,
        tangent: Tangent | None = None,
        mapped: Callable[[Call, list[Tensor]], list[Tensor]] = each_in_turn,
    ) -> None:
        self.name, self.reference, self.allocate = name, reference, allocate or _like_the_first
        self.backward, self.tangent, self.mapped = backward, tangent or self._transposed, mapped
        # Not torch.library.custom_op, whose first call spends seconds importing the compiler.
        qualified = f"sartorch::{name}"
        torch.library.define(qualified, "(Tensor[] inputs, int dimension, float[] settings) -> Tensor[]")
        torch.library.impl(qualified, "default", self._run)
        torch.library.register_fake(qualified, self.allocate)
        torch.library.register_autograd(qualified, self._library_backward, setup_context=_remember)
        self._registered = getattr(torch.ops.sartorch, name).default

    def __call__(
        self, inputs: Sequence[Tensor], dimension: int = 0, settings: Sequence[float] = ()
    ) -> list[Tensor]:
        first, numbers = inputs[0], [float(setting) for setting in settings]
        if any(tensor.dtype != first.dtype or tensor.device != first.device for tensor in inputs):
            raise ValueError(f"the inputs of {self.name} must share one precision and one device")
        # A registered op would pass on no tangent, and raise no error either.
        if not is_transformed() and (torch.compiler.is_compiling() or self.is_native(first, dimension)):
            return self._registered(list(inputs), dimension, numbers)
        if self.backward is None:
            return self._run_reference(list(inputs), dimension, numbers)
        return list(_WithRules.apply(_Bound(self, dimension, numbers), *inputs))

    def is_native(self, first: Tensor, dimension: int) -> bool:
        """Whether a kernel, not the reference, serves this first input."""
        return False

    def _run_reference(self, inputs: list[Tensor], dimension: int, settings: list[float]) -> list[Tensor]:
        with torch.autocast(inputs[0].device.type, enabled=False):
            return self.reference(inputs, dimension, settings)

    def _run(self, inputs: list[Tensor], dimension: int, settings: list[float]) -> list[Tensor]:
        with honouring_lazy_signs():
            outputs = self._run_reference(inputs, dimension, settings)
            return [tensor.resolve_conj().resolve_neg().contiguous() for tensor in outputs]

    def _library_backward(self, context: Any, gradients: list[Tensor]) -> Any:
        saved, rest = list(context.saved_tensors), (context.dimension, context.settings)
        inputs, outputs = saved[: context.count], saved[context.count :]
        if self.backward is None:
            found = self._differentiate_reference(gradients, inputs, *rest)
        else:
            found = self.backward(gradients, inputs, outputs, *rest)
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
            if not used:
                return [None] * len(inputs)
            wanted = [view for view in views if view.requires_grad]
            results, seeds = zip(*used, strict=True)
            found = iter(
                torch.autograd.grad(results, wanted, seeds, create_graph=higher_order, allow_unused=True)
            )
        return [next(found) if view.requires_grad else None for view in views]

    def _transposed(
        self, tangents: list[Tensor | None], inputs: list[Tensor], outputs: list[Tensor], *rest: Any
    ) -> list[Tensor]:
        """The backward rule is linear in its gradients, so its own backward pass is the forward one."""
        given = [k for k, tangent in enumerate(tangents) if tangent is not None]

        def pull(*gradients: Tensor) -> list[Tensor | None]:
            assert self.backward is not None
            found = self.backward(list(gradients), inputs, outputs, *rest)
            return [torch.zeros_like(inputs[k]) if found[k] is None else found[k] for k in given]

        return list(torch.func.vjp(pull, *map(torch.zeros_like, outputs))[1]([tangents[k] for k in given]))


def _like_the_first(inputs: list[Tensor], dimension: int, settings: list[float]) -> list[Tensor]:
    return [inputs[0].new_empty(inputs[0].shape)]


def _remember(ctx: Any, inputs: tuple[list[Tensor], int, list[float]], output: Sequence[Tensor]) -> None:
    tensors, ctx.dimension, ctx.settings = inputs
    ctx.count = len(tensors)
    ctx.save_for_backward(*tensors, *output)


class _Bound:
    """An op with the arguments that are no tensors. ``torch.func`` would take a tuple of them apart."""

    def __init__(self, op: Any, dimension: int, settings: list[float]) -> None:
        self.op, self.rest = op, (dimension, settings)


class _WithRules(torch.autograd.Function):
    """An op with its own rules, which are made of ops again and so nest to any depth."""

    @staticmethod
    def forward(bound: _Bound, *inputs: Tensor) -> tuple[Tensor, ...]:
        op = bound.op
        run = op._registered if op.is_native(inputs[0], bound.rest[0]) else op._run_reference
        # Detached, since forward mode refuses an output that is a view of something else.
        return tuple(x.detach() for x in run(list(inputs), *bound.rest))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.bound, ctx.count = inputs[0], len(inputs) - 1
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*inputs[1:], *output)
        ctx.save_for_forward(*inputs[1:], *output)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor | None) -> Any:
        saved = list(ctx.saved_tensors)
        inputs, outputs = saved[: ctx.count], saved[ctx.count :]
        filled = [torch.zeros_like(x) if g is None else g for g, x in zip(gradients, outputs, strict=True)]
        return None, *ctx.bound.op.backward(filled, inputs, outputs, *ctx.bound.rest)

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Tensor | None) -> tuple[Tensor, ...]:
        # Torch turns forward mode off in here, which would make a jvp of a jvp zero.
        with forward_ad._set_fwd_grad_enabled(True):
            saved = [forward_ad.unpack_dual(x).primal for x in ctx.saved_tensors]
            inputs, outputs = saved[: ctx.count], saved[ctx.count :]
            return tuple(ctx.bound.op.tangent(list(tangents), inputs, outputs, *ctx.bound.rest))

    @staticmethod
    def vmap(info: Any, axes: tuple[int | None, ...], bound: _Bound, *inputs: Tensor) -> Any:
        leading = [
            x.expand(info.batch_size, *x.shape) if axis is None else x.movedim(axis, 0)
            for x, axis in zip(inputs, axes[1:], strict=True)
        ]
        return tuple(bound.op.mapped(lambda tensors: bound.op(tensors, *bound.rest), leading)), 0
