"""The first-use check of a GPU's kernels, and what happens where they cannot serve."""

import json
import sys

import numpy as np
import pytest
import torch

import sartorch
from sartorch import kernels, linalg
from sartorch.kernels import cuda
from sartorch.kernels.backend import _warn_once
from sartorch.kernels.verification import TOLERANCE, is_trusted, verify
from sartorch.tasks import self_check
from sartorch.tasks.self_check import check_device, describe_check, pixel_ops
from tests.kernels.pretend_gpu import pretend_gpu

pytestmark = pytest.mark.skipif(
    "scalar" not in kernels.instruction_sets(), reason="the kernels are not built"
)


@pytest.fixture(autouse=True)
def first_use(monkeypatch):
    monkeypatch.delenv("SARTORCH_BACKEND", raising=False)
    is_trusted.cache_clear()
    _warn_once.cache_clear()
    yield
    is_trusted.cache_clear()


@pytest.mark.parametrize("name", [path.stem for path in sorted(cuda.SOURCES.glob("ops/*.cpp"))])
def test_a_correct_kernel_passes_with_room_to_spare_at_every_size(name, monkeypatch):
    monkeypatch.setenv("SARTORCH_BACKEND", "scalar")
    op = pixel_ops()[name]
    for size in filter(op.dimensions.__contains__, range(1, 13)):
        assert verify(op, size, torch.float32, torch.device("cpu")) < TOLERANCE / 3


def refuse(outputs):
    raise RuntimeError("no kernel image")


@pytest.mark.parametrize(
    "fault",
    [
        refuse,
        lambda out: out[0].mul_(1.01),
        lambda out: out[1][-1].zero_(),
        lambda out: out[0][7].fill_(np.nan),
    ],
    ids=["raises", "first output", "last pixel of the second output", "NaN"],
)
def test_a_wrong_kernel_is_left_to_torch_with_one_warning(hermitian, fault):
    matrices = hermitian(3, 50)
    with pretend_gpu() as gpu, pytest.warns(UserWarning, match="using torch") as caught:
        cuda.launch = lambda *args: (gpu.launch_on_cpu(*args), fault(args[3]))
        for _ in range(2):
            values, vectors = (part.cpu() for part in linalg.eigh(matrices.to("cuda")))
    assert sum("using torch" in str(warning.message) for warning in caught) == 1
    torch.testing.assert_close(vectors * values[:, None] @ vectors.mH, matrices)


@pytest.mark.filterwarnings("error:the CUDA kernel")
def test_the_users_data_has_no_say_in_the_check(hermitian):
    """The logarithm of these is all rounding."""
    identities = hermitian(3, 20, 20, eigenvalues=[1, 1, 1], dtype=torch.complex64)
    with pretend_gpu():
        assert linalg.logm(identities.to("cuda")).cpu().abs().max() < 1e-5


def test_a_size_without_a_kernel_warns_unless_torch_was_asked_for(hermitian, monkeypatch, recwarn):
    matrices = hermitian(7, 3)
    with pretend_gpu():
        monkeypatch.setenv("SARTORCH_BACKEND", "torch")
        linalg.expm(matrices.to("cuda"))
        assert not [warning for warning in recwarn if "slower" in str(warning.message)]
        monkeypatch.delenv("SARTORCH_BACKEND")
        with pytest.warns(UserWarning, match="matrix_function has no CUDA kernel for D=7"):
            linalg.expm(matrices.to("cuda"))


def test_missing_bindings_warn_with_the_cure(monkeypatch):
    monkeypatch.setattr(cuda, "obstacle", cuda.obstacle.__wrapped__)
    monkeypatch.setattr(torch.version, "cuda", "12.8")
    monkeypatch.setitem(sys.modules, "cuda.bindings", None)
    with pytest.warns(UserWarning, match=r'slower.*pip install "cuda-bindings==12\.\*"'):
        assert kernels.backend_name("cuda") == "torch"


def test_the_cpu_stands_in_for_mps(monkeypatch):
    monkeypatch.setattr(torch.accelerator, "current_accelerator", lambda: torch.device("mps"))
    monkeypatch.setattr(torch.accelerator, "device_count", lambda: 1)
    image = sartorch.speckle.simulate(torch.ones(40, 40), looks=4, seed=0)
    with pytest.warns(UserWarning, match="MPS"):
        assert torch.equal(sartorch.despeckle(image, device="mps"), sartorch.despeckle(image))


def test_the_self_check_passes_and_then_names_a_broken_kernel(monkeypatch):
    monkeypatch.setattr(self_check, "_TIMED_SIDE", {"gpu": 32})
    monkeypatch.setattr(self_check, "_COMPARED_SIDE", 32)
    monkeypatch.setattr(self_check, "_VARIANTS", {torch.float32: (1, 2)})
    facts = json.loads(json.dumps(check_device("cpu")))
    assert facts["passed"]
    assert [row["name"] for row in facts["kernels"]] == list(pixel_ops())
    assert all(row["microseconds_per_pixel"] > 0 for row in facts["default"])
    assert describe_check(facts)[-1].split() == ["verdict", "passed"]

    op = pixel_ops()["wistv_dual"]
    monkeypatch.setattr(op, "_launch", lambda inputs, *_: inputs[:1])
    facts = check_device("cpu")
    assert not facts["passed"]
    assert describe_check(facts)[-1].endswith("FAILED: wistv_dual")
