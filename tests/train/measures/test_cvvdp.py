import pytest
import torch

from tdnet_train.data.pictures import to_tensor
from tdnet_train.measures.cvvdp import cvvdp_error
from tests.support import photo


# What the package cvvdp 0.5.7 gives for the display standard_fhd.
@pytest.mark.parametrize(
    ("size", "scores"),
    [
        ((320, 352), (8.7491, 9.9799, 8.5712, 9.0466)),
        ((128, 128), (9.0329, 9.9942, 8.4020, 9.2423)),
        ((300, 201), (9.0451, 9.9827, 8.4693, 9.4133)),
        ((75, 51), (9.0190, 9.9917, 8.3898, 9.4786)),
        ((8, 8), (9.7093, 9.9884, 7.8394, 9.5944)),
    ],
)
def test_the_scores_are_those_of_the_authors_package(size, scores):
    original = photo(*size)
    blocky = original[::2, ::2].repeat(2, 0).repeat(2, 1)[: size[0], : size[1]]
    tinted = (original * [1, 0.9, 1]).astype("u1")
    decoded = to_tensor([original & 0xE0 | 16, original & 0xFC | 2, blocky, tinted])
    errors = cvvdp_error(decoded, to_tensor([original] * 4))
    assert errors.tolist() == pytest.approx([10 - score for score in scores], rel=0.015, abs=2e-4)


def test_a_perfect_picture_has_no_error_and_a_finite_gradient():
    pictures = to_tensor([photo(32, 32), 0 * photo(32, 32)])
    decoded = pictures.clone().requires_grad_()
    errors = cvvdp_error(decoded, pictures)
    assert errors.tolist() == pytest.approx([0, 0], abs=1e-6)
    assert torch.autograd.grad(errors.sum(), decoded)[0].isfinite().all()
