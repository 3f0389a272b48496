import numpy as np
import pytest
import torch
from skimage.restoration import denoise_tv_chambolle

from sartorch.prox.total_variation import divergence, gradient, tv, tv_with_dual

pytestmark = pytest.mark.usefixtures("backend")


def test_divergence_is_minus_the_adjoint_of_the_gradient():
    image, field = torch.randn(5, 7, dtype=torch.float64), torch.randn(2, 5, 7, dtype=torch.float64)
    torch.testing.assert_close((gradient(image) * field).sum(), -(image * divergence(field)).sum())


def test_converges_to_the_minimiser_of_scikit_image():
    image = torch.randn(13, 21, dtype=torch.float64)
    expected = denoise_tv_chambolle(image.numpy(), weight=0.4, eps=0, max_num_iter=5000)
    np.testing.assert_allclose(tv(image, 0.4, 400), expected, atol=2e-3)


def test_a_warm_start_goes_on_from_the_dual():
    image, dual = torch.randn(2, 12, 19), None
    for _ in range(30):
        result, dual = tv_with_dual(image, 0.4, 10, dual)
    torch.testing.assert_close(result, image + divergence(dual))
    torch.testing.assert_close(result, tv(image, 0.4, 400), rtol=0, atol=5e-3)


@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (9, 1), (2, 2)])
def test_keeps_the_mean_of_the_smallest_images(shape):
    image = torch.randn(shape)
    torch.testing.assert_close(tv(image, 100.0, 300), image.mean().expand(shape), rtol=0, atol=1e-3)


def test_gradcheck_to_the_image_and_the_weight():
    image, weight = (
        torch.randn(2, 4, 5).double().requires_grad_(),
        torch.rand(2, 1, 1).double().requires_grad_(),
    )
    assert torch.autograd.gradcheck(lambda *inputs: tv(*inputs, 4), (image, weight), fast_mode=True)
