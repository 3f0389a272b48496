import numpy as np
import pytest
import scipy.linalg
import torch
from torch.autograd.functional import jvp

from sartorch import linalg

pytestmark = pytest.mark.usefixtures("backend")
FUNCTIONS = [linalg.expm, linalg.logm, linalg.sqrtm]
SPECTRA = [None, [1, 1, 1], [0.5, 0.5, 2], [1, 1 + 1e-9, 1 + 1e-5], [1, 1.009, 1.02], [0.01, 1, 6]]


def test_packing_is_an_isometry(hermitian):
    first, second = hermitian(3, 4, 5), hermitian(3, 4, 5)
    products = (linalg.pack(first) * linalg.pack(second)).sum(0)
    torch.testing.assert_close(products, torch.einsum("...ij,...ji", first, second).real)
    torch.testing.assert_close(linalg.unpack(linalg.pack(first)), first)


@pytest.mark.parametrize("size", [1, 2, 3, 6, 7])
@pytest.mark.parametrize("function", FUNCTIONS)
def test_matches_scipy(hermitian, function, size):
    matrices = hermitian(size, 3)
    expected = torch.from_numpy(
        np.stack([getattr(scipy.linalg, function.__name__)(m) for m in matrices.numpy()])
    )
    scale = float(expected.abs().max())
    torch.testing.assert_close(function(matrices), expected, rtol=0, atol=1e-12 * scale)
    torch.testing.assert_close(function(matrices.cfloat()), expected.cfloat(), rtol=0, atol=2e-5 * scale)


@pytest.mark.parametrize("scale", [1e-20, 1e20])
def test_extreme_scales_in_single_precision(hermitian, scale):
    matrices = hermitian(3, 20, dtype=torch.complex64)
    torch.testing.assert_close(linalg.sqrtm(scale * matrices) / scale**0.5, linalg.sqrtm(matrices))
    torch.testing.assert_close(
        linalg.expm(linalg.logm(scale * matrices)) / scale, matrices, rtol=0, atol=1e-3
    )
    gradients = []
    for factor in (1, scale):
        point = (factor * matrices).requires_grad_()
        gradients.append(factor * torch.autograd.grad(linalg.logm(point).real.sum(), point)[0])
    torch.testing.assert_close(*gradients, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("eigenvalues", [[0, 0, 4], [0, 0, 0]])
def test_singular_matrices(hermitian, eigenvalues):
    matrices = hermitian(3, 20, eigenvalues=eigenvalues, dtype=torch.complex64).requires_grad_()
    root = linalg.sqrtm(matrices)
    torch.testing.assert_close(root @ root, matrices)
    torch.testing.assert_close(linalg.expm(linalg.logm(matrices)), matrices, rtol=0, atol=1e-4)
    assert torch.autograd.grad(root.real.sum(), matrices)[0].isfinite().all()


@pytest.mark.parametrize("eigenvalues", SPECTRA)
def test_derivatives_match_autograd_of_matrix_exp(hermitian, eigenvalues):
    point, a, b = hermitian(3, 4, eigenvalues=eigenvalues), hermitian(3, 4), hermitian(3, 4)

    def along_a(x):
        return jvp(torch.linalg.matrix_exp, x, a, create_graph=True)[1]

    first, second = jvp(along_a, point, b)
    for dtype, tolerance in ((torch.complex128, 1e-11), (torch.complex64, 1e-5)):
        x, u, v = point.to(dtype), a.to(dtype), b.to(dtype)
        assert (linalg.expm_derivative(x, u) - first).abs().max() < tolerance * first.abs().max()
        assert (linalg.expm_second_derivative(x, u, v) - second).abs().max() < tolerance * second.abs().max()


def test_derivatives_match_finite_differences_at_the_identity(hermitian):
    x, a, b, exp = torch.eye(4, dtype=torch.complex128), hermitian(4), hermitian(4), torch.linalg.matrix_exp
    h = 1e-4
    first = (exp(x + h * a) - exp(x - h * a)) / (2 * h)
    second = sum(s * t * exp(x + h * (s * a + t * b)) for s in (1, -1) for t in (1, -1)) / (4 * h * h)
    torch.testing.assert_close(linalg.ExpmDerivative()(x, a), first, rtol=1e-5, atol=1e-5)
    torch.testing.assert_close(linalg.ExpmDerivative()(x, a, b), second, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("eigenvalues", SPECTRA[:5])
@pytest.mark.parametrize("function", FUNCTIONS)
def test_gradcheck_and_gradgradcheck(hermitian, function, eigenvalues):
    matrices = hermitian(3, 2, eigenvalues=eigenvalues).requires_grad_()
    assert torch.autograd.gradcheck(function, matrices, fast_mode=True)
    assert torch.autograd.gradgradcheck(function, matrices, fast_mode=True)


def test_the_second_derivative_is_differentiable(hermitian):
    operands = [hermitian(2, eigenvalues=[1, 1]), hermitian(2), hermitian(2)]
    assert torch.autograd.gradcheck(linalg.expm_second_derivative, [x.requires_grad_() for x in operands])


@pytest.mark.parametrize("exponent", [-1, -0.5, 0, 0.3, 2])
@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
def test_powers_agree_with_scipy_in_single_precision_at_any_scale(hermitian, exponent, scale, backend):
    matrix = scale * hermitian(3)
    expected = torch.from_numpy(scipy.linalg.fractional_matrix_power(matrix.numpy(), exponent)).cdouble()
    assert (linalg.powm(matrix.cfloat(), exponent) - expected).norm() < 1e-5 * expected.norm()


def test_the_inverse_root_whitens_and_each_matrix_may_have_its_own_exponent(hermitian):
    matrices = hermitian(4, 2)
    root = linalg.invsqrtm(matrices)
    torch.testing.assert_close(root @ matrices @ root, torch.eye(4).expand(2, 4, 4).cdouble())
    expected = torch.stack([root[0], matrices[1] @ matrices[1]])
    torch.testing.assert_close(linalg.powm(matrices, torch.tensor([-0.5, 2])), expected)
    with pytest.raises(ValueError, match="exponent"):
        linalg.powm(matrices, 1j)
