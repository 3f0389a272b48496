"""The real launcher, NVIDIA's bindings and NVRTC's optimised PTX, on the pretend GPU."""

import shutil
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

from sartorch import linalg
from sartorch.kernels import cuda, nvrtc
from sartorch.kernels.verification import is_trusted, verify
from sartorch.tasks.self_check import pixel_ops
from tests.kernels.pretend_gpu import device, pretend_driver, pretend_gpu

pytestmark = pytest.mark.skipif(
    sys.platform != "linux" or torch.cuda.is_available() or not cuda.available() or not shutil.which("gcc"),
    reason="needs Linux, gcc, NVRTC and no real GPU",
)
GPU = torch.device("cuda", 0)


def forget_kernels():
    """What a new process would not know."""
    cuda._function.cache_clear()
    is_trusted.cache_clear()


@pytest.fixture(scope="module")
def shared_cache(tmp_path_factory):
    return tmp_path_factory.mktemp("cache")


@pytest.fixture
def driver(shared_cache, monkeypatch):
    monkeypatch.setenv("SARTORCH_CACHE", str(shared_cache))
    monkeypatch.delenv("SARTORCH_BACKEND", raising=False)
    forget_kernels()
    with pretend_driver() as driver:
        yield driver
    forget_kernels()


@pytest.fixture
def gpu(driver):
    with pretend_gpu(real_launcher=True) as gpu:
        yield gpu


@pytest.fixture
def compilations(monkeypatch):
    calls, compile_kernel = [], nvrtc.compile_kernel
    monkeypatch.setattr(nvrtc, "compile_kernel", lambda *args: calls.append(args) or compile_kernel(*args))
    return calls


@pytest.mark.parametrize(
    ("name", "dtype"),
    [(path.stem, torch.float32) for path in sorted(cuda.SOURCES.glob("ops/*.cpp"))]
    + [("gamma_prox", torch.float64), ("matrix_function", torch.float64)],
    ids=str,
)
def test_the_ptx_agrees_with_torch_and_does_not_spill(gpu, driver, name, dtype):
    op, before = pixel_ops()[name], driver.launches
    size = 2 if 2 in op.dimensions else 1
    assert verify(op, size, dtype, GPU) < (3e-4 if dtype == torch.float32 else 1e-12)
    assert driver.launches > before
    assert " 0 bytes spill stores" in nvrtc.cached_kernel(name, size, dtype, 80)[1]


@pytest.mark.filterwarnings("error:the CUDA kernel")
def test_a_fresh_thread_can_launch(gpu, driver, hermitian):
    matrices = hermitian(2, 300, dtype=torch.complex64)
    on_gpu = matrices.to(GPU)
    linalg.logm(on_gpu)

    def work():
        with gpu:
            return linalg.logm(on_gpu).cpu()

    before = driver.launches
    with ThreadPoolExecutor(1) as pool:
        torch.testing.assert_close(pool.submit(work).result(), linalg.logm(matrices), atol=1e-4, rtol=0)
    assert driver.launches == before + 1


def test_a_kernel_whose_stack_would_fill_the_card_is_left_to_torch(gpu, driver, hermitian, monkeypatch):
    cubin, log = nvrtc.cached_kernel("matrix_function", 2, torch.float32, 80)
    log = log.replace(" 0 bytes stack frame", " 27000 bytes stack frame")
    monkeypatch.setattr(nvrtc, "cached_kernel", lambda *_: (cubin, log))
    matrices, before = hermitian(2, 9, dtype=torch.complex64), driver.launches
    reserved = 27000 * device.CARD.multi_processor_count * device.CARD.max_threads_per_multi_processor
    with pytest.warns(UserWarning, match=f"{reserved / 2**30:.1f} GiB"):
        found = linalg.logm(matrices.to(GPU)).cpu()
    torch.testing.assert_close(found, linalg.logm(matrices), atol=1e-4, rtol=0)
    assert driver.launches == before


def test_a_kernel_compiles_once_per_machine_and_again_if_its_file_is_damaged(
    tmp_path, monkeypatch, compilations
):
    monkeypatch.setenv("SARTORCH_CACHE", str(tmp_path))
    variant = "gamma_prox", 1, torch.float32, 80
    first = nvrtc.cached_kernel(*variant)
    assert nvrtc.cached_kernel(*variant) == first
    assert len(compilations) == 1

    (stored,) = tmp_path.glob("cuda/*")
    whole = stored.read_bytes()
    for count, damaged in enumerate([whole[:-9], whole[:200] + bytes([whole[200] ^ 1]) + whole[201:]], 2):
        stored.write_bytes(damaged)
        cubin, log = nvrtc.cached_kernel(*variant)
        assert (cubin, len(compilations)) == (first[0], count)
        assert "registers" in log


def test_the_cache_tells_architectures_and_sources_apart(tmp_path, monkeypatch, compilations):
    monkeypatch.setenv("SARTORCH_CACHE", str(tmp_path))
    monkeypatch.setattr(nvrtc, "SOURCES", shutil.copytree(nvrtc.SOURCES, tmp_path / "native"))
    nvrtc.cached_kernel("gamma_prox", 1, torch.float32, 80)
    assert "sm_90" in nvrtc.cached_kernel("gamma_prox", 1, torch.float32, 90)[1]
    with (nvrtc.SOURCES / "lane.h").open("a") as header:
        header.write("using Changed = int;\n")
    nvrtc.cached_kernel("gamma_prox", 1, torch.float32, 80)
    assert len(compilations) == 3


def test_a_cache_that_cannot_be_written_costs_only_time(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("SARTORCH_CACHE", str(tmp_path / "file"))
    assert nvrtc.cached_kernel("gamma_prox", 1, torch.float32, 80)[0].startswith(b"\x7fELF")


@pytest.mark.parametrize("architecture", [60, 75])
def test_old_cards_compile(architecture):
    from cuda.bindings import nvrtc as bindings

    if architecture not in bindings.nvrtcGetSupportedArchs()[1]:
        pytest.skip(f"this NVRTC has dropped sm_{architecture}")
    assert f"sm_{architecture}" in nvrtc.compile_kernel("gamma_prox", 1, torch.float32, architecture)[1]
