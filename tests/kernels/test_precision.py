from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

from sartorch.kernels import exact_float32
from tests.kernels.pretend_gpu import pretend_gpu


def test_exact_float32_keeps_tf32_out_of_a_convolution():
    images, weights = torch.randn(1, 4, 9, 9), torch.randn(4, 4, 3, 3)
    expected = torch.conv2d(images, weights)

    def error():
        return (torch.conv2d(images.to("cuda"), weights.to("cuda")).cpu() - expected).abs().max()

    with pretend_gpu():
        assert exact_float32()(error)() < 1e-5
        assert error() > 1e-3


def test_the_switches_return_when_the_last_thread_leaves_even_by_an_error(request):
    switches = torch.backends.cudnn.conv, torch.backends.cuda.matmul
    torch.set_float32_matmul_precision("high")
    request.addfinalizer(lambda: torch.set_float32_matmul_precision("highest"))
    first = exact_float32()
    with ThreadPoolExecutor(1) as other, pytest.raises(KeyError):
        other.submit(first.__enter__).result()
        with exact_float32():
            other.submit(first.__exit__, None, None, None).result()
            assert [switch.fp32_precision for switch in switches] == ["ieee"] * 2
            raise KeyError
    assert [switch.fp32_precision for switch in switches] == ["tf32"] * 2
    assert torch.backends.cudnn.allow_tf32 and torch.backends.cuda.matmul.allow_tf32
