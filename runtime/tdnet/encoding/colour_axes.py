"""The colour axes along which a picture's detail is forecast to take the fewest bits."""

from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from tdnet.encoding.rate.forecast import OPPONENT_COLOURS, sampled_detail
from tdnet.images.pixels import Pixels
from tdnet_kernels.tucker.colours import Matrix

Detail = NDArray[np.float32]  # (3 planes, n coefficients), in steps

# A coefficient of x steps is taken to cost log2(1 + (x / knee)^2), with a knee for each plane.
# The network expects least of its last plane, and pays most for what it finds there.
_KNEES = np.array([[0.45], [0.4], [0.35]], np.float32)
# The network also rounds its two colour planes a little more coarsely than is best for PSNR.
_GAINS = np.diag([1, 1.14, 1.14]) / 1.14 ** (2 / 3)
_QUIET = 0.2  # steps; a smaller coefficient costs nearly the same along any axis
_COEFFICIENTS_A_BLOCK = 24  # at most, that the axes are fitted to
_SWEEPS = 10


def best_turn(rgb: Pixels, step: float, blocks: int) -> tuple[Matrix, float]:
    """A matrix on RGB that is nearly a rotation, and the share of a sample's bits that it saves."""
    detail = sampled_detail(rgb, blocks) / np.float32(step)
    busy = detail.compress(np.einsum("cn,cn->n", detail, detail) > _QUIET**2, axis=1)
    if not busy.size:
        return np.eye(3), 0
    every = -(-busy.shape[1] // (_COEFFICIENTS_A_BLOCK * blocks))
    axes = _best_axes(busy[:, ::every].copy())
    saved = 1 - _bits(busy, axes) / _bits(busy)
    return OPPONENT_COLOURS.T @ _GAINS @ axes @ OPPONENT_COLOURS, saved


def _best_axes(detail: Detail) -> Matrix:
    """Rows of a rotation of the opponent colours, with the costliest first.

    It starts from the eigenvectors of the Gram matrix, which are best for squared size. Bits grow
    more slowly than that, so each sweep weighs every coefficient by what it now costs along each
    axis, and turns each pair of axes to suit their two weighted Gram matrices.
    """
    eigenvectors = np.linalg.eigh((detail @ detail.T).astype(np.float64))[1].T[::-1]
    axes = min(np.eye(3), eigenvectors, key=lambda start: _bits(detail, start)).copy()
    for _ in range(_SWEEPS):
        along = axes.astype(np.float32) @ detail
        grams = [(detail * weights) @ detail.T for weights in 1 / (_KNEES**2 + along**2)]
        for pair in combinations(range(3), 2):
            plane = axes[list(pair)]
            difference = plane @ (grams[pair[0]] - grams[pair[1]]) @ plane.T
            angle = np.arctan2(-2 * difference[0, 1], difference[1, 1] - difference[0, 0]) / 2
            cosine, sine = np.cos(angle), np.sin(angle)
            axes[list(pair)] = np.array([[cosine, sine], [-sine, cosine]]) @ plane
    costs = np.log1p((axes.astype(np.float32) @ detail / _KNEES[0]) ** 2).sum(axis=1)
    axes = axes[np.argsort(-costs)]
    return np.asarray(axes * np.where(np.diag(axes) < 0, -1, 1)[:, None])


def _bits(detail: Detail, axes: Matrix | None = None) -> float:
    along = detail if axes is None else axes.astype(np.float32) @ detail
    return float(np.log2(1 + (along / _KNEES) ** 2).sum())
