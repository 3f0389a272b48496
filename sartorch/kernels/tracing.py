"""What code may do with a tensor under ``torch.compile``, ``torch.func`` and fake tensors."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import wraps
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch._C import _functorch
from torch._functorch.pyfunctorch import temporarily_clear_interpreter_stack
from torch._subclasses.fake_tensor import is_fake
from torch.autograd import forward_ad

Function = TypeVar("Function", bound=Callable[..., Any])


def is_transformed() -> bool:
    """Whether a transform of ``torch.func``, or forward-mode differentiation, is at work."""
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


def is_plain_call() -> bool:
    """Whether code runs as written: neither compiled nor transformed. Shortcuts in place need that."""
    return not (torch.compiler.is_compiling() or is_transformed())


def untransformed() -> AbstractContextManager[Any]:
    """Step outside ``torch.func``, which forbids what building and moving a module do, and random numbers."""
    return temporarily_clear_interpreter_stack()


@contextmanager
def honouring_lazy_signs() -> Iterator[None]:
    """Make ``conj`` and ``.mH`` count within an op.

    Below a dispatch mode, such as the one that watches a compiled function's first call, torch ignores them.
    """
    excluded, keys = torch._C._SetExcludeDispatchKeyGuard, torch._C.DispatchKey
    with excluded(keys.Conjugate, False), excluded(keys.Negative, False):
        yield


def constant(function: Function) -> Function:
    """Mark a function of plain values, whose result is a constant to the compiler and to ``torch.func``."""

    @wraps(function)
    def outside(*arguments: Any) -> Any:
        with untransformed():
            return function(*arguments)

    # What torch.compiler.assume_constant_result does, after seconds of importing the compiler.
    outside._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return outside  # type: ignore[return-value]


def has_values(tensor: Tensor) -> bool:
    """Whether Python may branch on the values: not if fake, meta, compiled or mapped by ``vmap``."""
    if torch.compiler.is_compiling():
        return False
    while _functorch.is_functorch_wrapped_tensor(tensor):
        if _functorch.is_batchedtensor(tensor):
            return False
        tensor = _functorch.get_unwrapped(tensor)
    return not (tensor.is_meta or is_fake(tensor))


def may_hold(flags: Tensor) -> bool:
    """False if no flag is true. A GPU waits for the answer, so it is for calibration, to skip much work."""
    return not has_values(flags) or bool(flags.any())


def known_true(flags: Tensor) -> bool:
    """Whether all flags are true, asked only on the CPU, where it costs no wait. For skipping idle work."""
    return flags.is_cpu and has_values(flags) and bool(flags.all())
