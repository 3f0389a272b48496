"""What can be checked of the CUDA path without a GPU."""

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

from sartorch import MuLoG
from sartorch.denoisers import TV, SpeckleNet
from sartorch.prox import wishart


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


@pytest.mark.cuda
def test_mulog_on_a_gpu_matches_the_cpu(hermitian):
    field = hermitian(3, 40, 40, dtype=torch.complex64)
    with torch.no_grad():
        torch.testing.assert_close(
            MuLoG().cuda()(field.cuda(), 3).cpu(), MuLoG()(field, 3), rtol=1e-2, atol=1e-2
        )
