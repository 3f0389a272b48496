"""Tensors that say they are on a GPU, keep their values on the host, and obey torch's rules for devices.

Backward passes do not run on them: autograd's engine wants a real device.
"""

import sys
from collections import Counter
from contextlib import ExitStack, contextmanager, nullcontext
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import torch
from torch._C import DispatchKey
from torch.utils._mode_utils import no_dispatch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

import sartorch
from sartorch.kernels import cpu, cuda

DEVICE = torch.device("cuda", 0)
# An A100.
CARD = SimpleNamespace(
    name="pretend GPU",
    major=8,
    minor=0,
    total_memory=40 * 2**30,
    multi_processor_count=108,
    max_threads_per_multi_processor=2048,
)
PACKAGE = Path(sartorch.__file__).parent
PLUMBING = (str(PACKAGE / "kernels"), str(PACKAGE / "tasks" / "arrays.py"))

NO_LAUNCH = {"_local_scalar_dense", "_unsafe_view", "unsafe_split", "_linalg_check_errors", "resize_"}
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
# Besides those that torch tags as depending on data, these read a status on the host.
WAITING = {"_linalg_check_errors", "_linalg_eigh", "_linalg_svd", "linalg_eig", "linalg_pinv"}
DATA_DEPENDENT = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}
MATRIX_PRODUCTS = {"mm", "bmm"}


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, host):
        layout = {}
        if host.layout == torch.strided:
            host = host.resolve_conj().resolve_neg()
            layout = {"strides": host.stride(), "storage_offset": host.storage_offset()}
        tensor = cls._make_wrapper_subclass(cls, host.shape, dtype=host.dtype, device=DEVICE, **layout)
        tensor.host = host
        return tensor

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        raise RuntimeError(f"{func} ran outside the pretend GPU; another thread needs `with gpu:` too")

    def data_ptr(self):
        return self.host.data_ptr()

    def tolist(self):
        return self.cpu().tolist()

    def __repr__(self):
        return f"OnDevice({self.host!r})"


def call_site():
    """The innermost line of the package, outside its launchers, on the stack."""
    frame = sys._getframe()
    while frame:
        path = frame.f_code.co_filename
        if path.startswith(f"{PACKAGE}/") and not path.startswith(PLUMBING):
            return f"{path[len(str(PACKAGE)) + 1 :]}:{frame.f_lineno}"
        frame = frame.f_back
    return "elsewhere"


def round_to_tf32(tensor):
    if tensor.dtype != torch.float32:
        return tensor
    dropped = 1 << 13
    return ((tensor.contiguous().view(torch.int32) + dropped // 2) & -dropped).view(torch.float32)


class PretendGPU(TorchDispatchMode):
    """Counts, by line of the package, ``launches``, ``waits`` for the host and ``doubles`` written.

    Every torch operation that computes counts as one launch, though a few take several on a real card.
    Convolutions and matrix products are rounded to TF32 whenever torch's switches allow it.
    """

    def __init__(self):
        super().__init__()
        self.launches, self.waits, self.doubles = Counter(), Counter(), Counter()

    def measure(self, function):
        """The result of a second call, with the counts of that call alone."""
        function()
        for counter in (self.launches, self.waits, self.doubles):
            counter.clear()
        return function()

    def launch_on_cpu(self, name, dimension, inputs, outputs, settings):
        self.launches[call_site()] += 1
        # Only the scalar build shares CUDA's way of doing this op in passes.
        build = "scalar" if name == "total_variation" else cpu.runnable()[0]
        cpu.launch(build, name, dimension, inputs, outputs, settings)

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        # A dispatch mode switches off the keys that resolve lazy conjugates, and the host's work needs them.
        exclude = torch._C._SetExcludeDispatchKeyGuard
        with exclude(DispatchKey.Conjugate, False), exclude(DispatchKey.Negative, False):
            return self._run(func, args, dict(kwargs or {}))

    def _run(self, func, args, kwargs):
        if kwargs.get("pin_memory"):
            kwargs["pin_memory"] = False
        leaves = tree_leaves((args, kwargs))
        from_device = any(isinstance(leaf, OnDevice) for leaf in leaves)
        named = [leaf.type for leaf in leaves if isinstance(leaf, torch.device)]
        to_device = named[0] == DEVICE.type if named else from_device
        if not from_device and not to_device:
            return func(*args, **kwargs)
        if func.namespace == "sartorch":
            with self:
                return func.redispatch(torch._C.DispatchKeySet(DispatchKey.CUDA), *args, **kwargs)
        if torch._C._dispatch_has_kernel_for_dispatch_key(func.name(), DispatchKey.CompositeImplicitAutograd):
            with self:
                return func._op_dk(DispatchKey.CompositeImplicitAutograd, *args, **kwargs)

        if self._must_wait(func, args, kwargs, from_device, to_device):
            self.waits[call_site()] += 1
        result = self._compute(func, args, kwargs)
        self._count(func, result)
        if torch.Tag.inplace_view in func.tags:
            with no_dispatch():
                args[0].as_strided_(result.shape, result.stride(), result.storage_offset())
        if func._schema.is_mutable:
            written = [kwargs[a.name] for a in func._schema.arguments if a.is_out] or [args[0]]
            return written[0] if len(written) == 1 else tuple(written)
        return tree_map_only(torch.Tensor, OnDevice, result) if to_device else result

    def _must_wait(self, func, args, kwargs, from_device, to_device):
        """Whether the host and the device meet here. Raises where torch would."""
        name = func._opname
        if name == "_to_copy":
            return from_device != to_device and not kwargs.get("non_blocking")
        if name == "copy_":
            return isinstance(args[0], OnDevice) != isinstance(args[1], OnDevice) and not any(args[2:])
        if kwargs.get("generator") is not None and kwargs["generator"].device.type == "cpu":
            raise RuntimeError(f"{func} got a generator of the CPU, at {call_site()}")
        indices = [index for index in args[1] if index is not None] if name in INDEXING else []
        operands = tree_leaves((args[0], args[2:]) if indices else (args, kwargs))
        strays = [x for x in operands if isinstance(x, torch.Tensor) and not isinstance(x, OnDevice)]
        if from_device and any(stray.ndim for stray in strays):
            raise RuntimeError(f"{func} got tensors on two devices, at {call_site()}")
        if indices:
            return any(index.dtype == torch.bool or not isinstance(index, OnDevice) for index in indices)
        return name in WAITING or not DATA_DEPENDENT.isdisjoint(func.tags)

    def _compute(self, func, args, kwargs):
        args, kwargs = tree_map_only(OnDevice, lambda tensor: tensor.host, (args, kwargs))
        args, kwargs = tree_map_only(torch.device, lambda _: torch.device("cpu"), (args, kwargs))
        if (func._opname == "convolution" and torch.backends.cudnn.conv.fp32_precision == "tf32") or (
            func._opname in MATRIX_PRODUCTS and torch.backends.cuda.matmul.fp32_precision == "tf32"
        ):
            args = (*map(round_to_tf32, args[:2]), *args[2:])
        return func(*args, **kwargs)

    def _count(self, func, result):
        name = func._opname
        if func.is_view or torch.Tag.inplace_view in func.tags or "empty" in name or name in NO_LAUNCH:
            return
        site = call_site()
        self.launches[site] += 1
        for tensor in tree_leaves(result):
            if isinstance(tensor, torch.Tensor) and tensor.dtype in (torch.float64, torch.complex128):
                self.doubles[site] += tensor.numel()


@contextmanager
def pretend_gpu(real_launcher=False):
    """Give torch one CUDA device, and yield its counts.

    The CPU's kernels stand in for CUDA's, unless ``real_launcher``, which needs the driver beside this file.
    """
    gpu = PretendGPU()
    stream = SimpleNamespace(cuda_stream=0, synchronize=lambda: None)
    answers = {
        "torch.cuda._lazy_init": None,
        "torch.cuda.is_available": True,
        "torch.cuda.is_bf16_supported": True,
        "torch.cuda.is_current_stream_capturing": False,
        "torch.cuda.current_device": 0,
        "torch.cuda.current_stream": stream,
        "torch.cuda.device": nullcontext(),
        "torch.cuda.device_count": 1,
        "torch.cuda.empty_cache": None,
        "torch.cuda.get_device_properties": CARD,
        "torch.cuda.mem_get_info": (CARD.total_memory, CARD.total_memory),
        "torch.cuda.synchronize": None,
        "torch.accelerator.current_accelerator": torch.device("cuda"),
        "torch.accelerator.device_count": 1,
    }
    empty = torch.empty
    with ExitStack() as stack:
        for name, answer in answers.items():
            stack.enter_context(patch(name, lambda *args, answer=answer, **kwargs: answer))
        stack.enter_context(patch("torch.Tensor.pin_memory", lambda tensor: tensor))
        stack.enter_context(patch("torch.empty", lambda *a, pin_memory=False, **k: empty(*a, **k)))
        stack.enter_context(patch("torch.__future__._overwrite_module_params_on_conversion", True))
        if not real_launcher:
            stack.enter_context(patch.object(cuda, "launch", gpu.launch_on_cpu))
            stack.enter_context(patch.object(cuda, "available", lambda: True))
        # As under FakeTensorMode: device guards do nothing, and torch.tensor() starts on the host.
        torch._C._ensureCUDADeviceGuardSet()
        stack.callback(torch._C._set_only_lift_cpu_tensors, torch._C._only_lift_cpu_tensors())
        torch._C._set_only_lift_cpu_tensors(True)
        yield stack.enter_context(gpu)
