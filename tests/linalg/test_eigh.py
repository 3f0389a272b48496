import pytest
import torch

from sartorch import linalg
from sartorch.linalg.jacobi import jacobi_eigh

pytestmark = pytest.mark.usefixtures("backend")


def assert_decomposes(matrices, values, vectors):
    tolerance = 1e-5 if values.dtype == torch.float32 else 1e-13
    matrices, values, vectors = matrices.cdouble(), values.double(), vectors.cdouble()
    scale = matrices.abs().amax((-2, -1), keepdim=True).clamp(min=1e-300)
    assert ((matrices @ vectors - vectors * values[..., None, :]).abs() / scale).max() < tolerance
    assert (vectors.mH @ vectors - torch.eye(matrices.shape[-1])).abs().max() < tolerance
    assert ((values - torch.linalg.eigvalsh(matrices)).abs() / scale[..., 0]).max() < tolerance


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.parametrize("size", [1, 2, 3, 4, 6, 9, 12, 13])
def test_matches_lapack(hermitian, size, dtype):
    matrices = hermitian(size, 3, 67, eigenvalues=torch.randn(3, 67, size), dtype=dtype)
    assert_decomposes(matrices, *linalg.eigh(matrices))


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.parametrize("size", [4, 6, 9])
def test_the_jacobi_sweeps_for_large_batches_on_a_gpu_suffice(hermitian, size, dtype):
    matrices = hermitian(size, 200, dtype=dtype)
    assert_decomposes(matrices, *jacobi_eigh(matrices))


@pytest.mark.parametrize("scale", [1e-20, 1.0, 1e20])
@pytest.mark.parametrize("eigenvalues", [[2, 2, 2], [1, 1, 3], [0, 0, 1], [0, 0, 0], [1, 1 + 1e-6, 1 + 2e-6]])
def test_degenerate_spectra_at_any_scale(hermitian, eigenvalues, scale):
    matrices = (scale * hermitian(3, 40, eigenvalues=eigenvalues)).cfloat()
    assert_decomposes(matrices, *linalg.eigh(matrices))


def test_zero_entries_and_real_input():
    matrices = torch.tensor([[[0.0, 0, 1], [0, 0, 0], [1, 0, 0]], [[3, 0, 0], [0, 1, 0], [0, 0, 2]]])
    values, vectors = linalg.eigh(matrices)
    assert vectors.dtype == torch.float32
    assert_decomposes(matrices, values, vectors)


def test_reads_the_lower_triangle_as_torch_does():
    matrices = torch.randn(5, 3, 3, dtype=torch.complex128)
    torch.testing.assert_close(linalg.eigh(matrices)[0], torch.linalg.eigvalsh(matrices))
    torch.testing.assert_close(linalg.eigh(matrices.mH)[0], torch.linalg.eigvalsh(matrices.mH))


@pytest.mark.parametrize("size", [3, 6])
def test_a_nan_spoils_only_its_own_matrix(hermitian, size):
    matrices = hermitian(size, 20, dtype=torch.complex64)
    expected = linalg.eigh(matrices)[0]
    matrices[7, 1, 0] = expected[7] = torch.nan
    torch.testing.assert_close(linalg.eigh(matrices)[0], expected, equal_nan=True)


def test_gradients(hermitian):
    def weighted_projectors(matrices):
        values, vectors = linalg.eigh((matrices + matrices.mH) / 2)
        return values, vectors * torch.tensor([1.0, 2.0, 4.0]) @ vectors.mH

    matrices = hermitian(3, 2).requires_grad_()
    assert torch.autograd.gradcheck(weighted_projectors, matrices, fast_mode=True)
    assert torch.autograd.gradgradcheck(weighted_projectors, matrices, fast_mode=True)


def test_empty_batches_pass_and_other_shapes_are_refused():
    assert linalg.eigh(torch.zeros(0, 3, 3))[1].shape == (0, 3, 3)
    with pytest.raises(ValueError, match="square"):
        linalg.eigh(torch.zeros(2, 3))
