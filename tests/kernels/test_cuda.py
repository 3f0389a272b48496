"""What can be checked of the CUDA path without a GPU."""

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

from sartorch import MuLoG, linalg
from sartorch.denoisers import TV, SpeckleNet
from sartorch.kernels import FusedOp, cuda
from sartorch.prox import wishart

needs_nvrtc = pytest.mark.skipif(not cuda.available(), reason="this torch has no CUDA bindings")


@needs_nvrtc
@pytest.mark.parametrize("source", sorted(cuda.SOURCES.glob("ops/*.cpp")), ids=lambda path: path.stem)
def test_compiles_without_spills_at_a_small_size(source):
    """benchmarks.cuda_kernels compiles every size, precision and architecture."""
    cubin, log = cuda.compile_kernel(source.stem, 2, torch.float32, 80)
    assert cubin.startswith(b"\x7fELF")
    assert f"sartorch_{source.stem}".encode() in cubin
    assert " 0 bytes spill stores" in log


@pytest.mark.parametrize(("forced", "size"), [("", 1), ("", 3), ("torch", 2)])
@pytest.mark.parametrize(
    "denoiser", [lambda: TV(iterations=2), lambda: SpeckleNet(2, [8, 8])], ids=["tv", "network"]
)
def test_mulog_runs_on_fake_cuda_tensors(denoiser, forced, size, monkeypatch):
    """A fake tensor raises if it meets another device, or if the host asks for its value."""
    monkeypatch.setenv("SARTORCH_BACKEND", forced)
    monkeypatch.setattr(wishart, "__defaults__", (1, False))
    with FakeTensorMode(), torch.device("cuda"), torch.no_grad():
        solver = MuLoG(denoiser(), iterations=2)
        field = torch.empty(2, 24, 20, size, size, dtype=torch.complex64)
        with torch.device("cpu"):
            clean = solver(field, 2.0)
    assert (clean.device.type, clean.shape, clean.dtype) == ("cuda", field.shape, field.dtype)


@pytest.mark.parametrize("fault", ["raises", "differs", None])
def test_the_first_use_on_a_gpu_checks_the_kernel(hermitian, monkeypatch, fault, recwarn):
    op, planes = FusedOp.registry["matrix_function"], linalg.pack(hermitian(2, 1, 20, 20))

    def launch(inputs, size, settings):
        if fault == "raises":
            raise RuntimeError("no kernel image")
        return [op.reference(inputs, size, settings)[0] * (2 if fault else 1)]

    monkeypatch.setattr(op, "_launch", launch)
    monkeypatch.setattr(op, "_trusted_on_gpu", {})
    assert op._works_on_gpu([planes], 2, [0.0]) == (fault is None)
    assert any("using torch" in str(warning.message) for warning in recwarn) == (fault is not None)


@pytest.mark.cuda
def test_mulog_on_a_gpu_matches_the_cpu(hermitian):
    field = hermitian(3, 40, 40, dtype=torch.complex64)
    with torch.no_grad():
        torch.testing.assert_close(
            MuLoG().cuda()(field.cuda(), 3).cpu(), MuLoG()(field, 3), rtol=1e-2, atol=1e-2
        )
