import numpy as np
import pytest
import tensorly
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import qr, subspace_angles
from tensorly.decomposition import tucker as tensorly_tucker

from tdnet_kernels import _native
from tdnet_kernels.tiles import Truncation
from tdnet_kernels.tucker import decomposition, factors, layer
from tests.support import sparse_tile


def restored(tile, truncation):
    code = layer.quantize(layer.decompose(tile, truncation), truncation)
    return layer.reconstruct(layer.dequantize(code, truncation))


def test_the_native_rounding_is_the_layers_at_full_rank(random):
    latent = (random.normal(size=(9, 11, 7)) * 10.0 ** random.integers(9, size=7)).astype("f4")
    latent[3, 4] = -2.5, -1.5, -0.5, 0.5, 1.5, 16383.5, -np.inf
    tile = latent[2:7, 3:9]
    symbols = np.empty(tile.shape, np.int16)
    _native.write_rounded(tile, symbols)
    assert_array_equal(symbols, layer.quantize(layer.decompose(tile, None), None).symbols)
    with pytest.raises(ValueError, match="not packed rows"):
        _native.write_rounded(tile[:, ::-1], symbols)


@pytest.mark.parametrize("mode", range(3))
def test_mode_product_is_tensorlys(mode, random):
    tensor = random.normal(size=(5, 6, 7))
    matrix = random.normal(size=(3, tensor.shape[mode]))
    assert_allclose(
        decomposition.mode_product(tensor, matrix, mode),
        tensorly.tenalg.mode_dot(tensor, matrix, mode),
    )


def test_hooi_reaches_tensorlys_fit_and_improves_on_hosvd(random):
    tile, ranks = sparse_tile(random, 20, 16, 12).astype(np.float64) * 10, (9, 8, 5)
    found = decomposition.hooi(tile, ranks, sweeps=30)
    ours = [basis[:, :rank] for (_, basis), rank in zip(found, ranks, strict=True)]
    energy = np.square(decomposition.project(tile, ours)).sum()
    converged, _ = tensorly_tucker(tile, ranks, n_iter_max=200, tol=1e-12)
    hosvd = [np.linalg.svd(tensorly.unfold(tile, n))[0][:, : ranks[n]] for n in range(3)]
    assert energy == pytest.approx(np.square(converged).sum(), rel=1e-4)
    assert energy > 1.001 * np.square(decomposition.project(tile, hosvd)).sum()


def test_aligned_factor_is_the_pivoted_qr_construction(random):
    basis, rank = np.linalg.qr(random.normal(size=(12, 12)))[0], 8
    dropped = basis[:, rank:]
    pivots = qr(dropped.T, pivoting=True)[2][:4]
    kept = np.setdiff1d(np.arange(12), pivots)
    slopes = 8 * dropped[kept] @ np.linalg.inv(dropped[pivots])
    factor = factors.aligned_factor(basis, rank)
    assert_array_equal(factor[np.ix_(kept, kept)], 8 * np.eye(rank))
    assert not factor[:, pivots].any()
    assert_allclose(factor[np.ix_(pivots, kept)], -slopes.T, atol=1 - factors.SLOPE_ROUNDING)
    assert subspace_angles(factor[:, kept], basis[:, :rank]).max() < 0.3


def test_orthonormalise_is_gram_schmidt(random):
    factor = random.integers(-50, 50, (10, 10)).astype(np.int16)
    factor[:, 6:] = 0
    expected, triangle = np.linalg.qr(factor[:, :6].astype(float))
    found = factors.orthonormalise(factor)
    assert_allclose(found[:, :6], expected * np.sign(np.diag(triangle)), atol=1e-3)
    assert not found[:, 6:].any()


def test_principal_factors_are_finer_for_stronger_slices(random):
    basis = np.linalg.qr(random.normal(size=(16, 16)))[0]
    factor = factors.principal_factor(basis, np.geomspace(1e5, 1, 16), 12, np.array(0.01))
    lengths = np.linalg.norm(factor.astype(float), axis=0)
    assert lengths[0] > 10 * lengths[11] > 0 == lengths[12]
    assert (factor.max(axis=0) >= -factor.min(axis=0)).all()  # signs are fixed


def test_a_column_that_is_not_worth_its_bits_is_not_sent(random):
    basis = np.linalg.qr(random.normal(size=(16, 16)))[0]
    # Of 16 entries, with a mean squared error of 0.5: the limit is an energy of 4^2 x 16 x 0.5.
    energies = np.array([1000, 130, 126, *[0] * 13])
    factor = factors.principal_factor(basis, energies, 12, np.array(0.5))
    assert_array_equal(np.flatnonzero(factor.any(axis=0)), [0, 1])


def test_a_coarser_quantizer_gets_coarser_factors_whatever_the_step(random):
    tile = sparse_tile(random, 20, 20, 32, size=100)

    def leading_column(boundaries, scale=1):
        scaled = tuple(scale * boundary for boundary in boundaries)
        truncation = Truncation((36, 36, 26), len(boundaries) + 1, 0, False, scaled)
        return np.linalg.norm(layer.decompose(scale * tile, truncation).factors[2][:, 0] * 1.0)

    fine = leading_column((2, 8, 24, 64))
    assert fine > 5 * leading_column((64,))
    assert leading_column((2, 8, 24, 64), scale=8) == pytest.approx(fine, rel=0.02)


def test_columns_of_empty_slices_are_not_sent_and_not_missed(random):
    tile = sparse_tile(random, 40, 40, 32, size=10)
    truncation = Truncation((38, 37, 28), 3, 0, False, (12.0, 24.0))
    parts = layer.decompose(tile, truncation)
    code = layer.quantize(parts, truncation)
    for mode, factor in enumerate(code.factors):
        alive = tensorly.unfold(code.symbols, mode).any(axis=1)
        assert_array_equal(factor.any(axis=0), alive)
    assert code.factors[0].any(axis=0).sum() < 38  # some have died
    assert [sent.sum() for sent in layer.sent_slices(code, truncation)] == [38, 37, 28]
    without, with_them = (
        np.square(layer.reconstruct(layer.dequantize(case, truncation)) - tile).sum()
        for case in (code, code._replace(factors=parts.factors))
    )
    assert without == pytest.approx(with_them, rel=0.002)


@pytest.mark.parametrize("aligned", [True, False])
@pytest.mark.parametrize("shape", [(1, 1, 32), (3, 40, 32), (40, 40, 32)])
def test_a_zero_tile_stays_zero(shape, aligned):
    truncation = Truncation((34, 30, 22), 3, 4, aligned, (1.0, 4.0))
    assert not restored(np.zeros(shape, np.float32), truncation).any()


def test_empty_slices_are_dropped_for_free(random):
    tile = sparse_tile(random, 40, 40, 32).round().clip(-50, 50)
    tile[5:11], tile[:, 20:30], tile[..., 10:20] = 0, 0, 0
    assert_allclose(restored(tile, Truncation((34, 30, 22), 5, 0, True)), tile, rtol=1e-3)


def test_base_channels_go_round_the_decomposition(random):
    tile = sparse_tile(random, 16, 16, 32, size=300)
    assert_array_equal(
        restored(tile, Truncation((4, 4, 4), 2, 4, True))[..., :4], tile[..., :4].round()
    )


def test_ranks_scale_with_the_tile():
    assert Truncation((38, 37, 28), 5, 0, False).tile_ranks(40, 40, 32) == (38, 37, 28)
    assert Truncation((34, 30, 22), 2, 16, True).tile_ranks(24, 1, 128) == (21, 1, 77)
