"""The factors become integers here, and back. The paper does not say how they are sent.

Both layers send a square integer matrix whose dropped columns are zero, and both read it the same
way, by orthonormalising its columns. They differ in which matrix they send.
"""

from tdnet_kernels._native import ALIGNED_ONE, MAX_SLOPE
from tdnet_kernels.tiles import Array, array_namespace

SLOPE_ROUNDING = 0.1  # below a half: a dead zone, since most small slopes cost more than they save
PIVOT_PREFERENCE = 1e-5  # for late rows: it settles ties the same way on every device
# A principal column is scaled by this times its slice's norm, in units of the quantizer's RMS
# error. It can be coarse: the core is computed with the rounded columns, which makes up for most.
PRINCIPAL_PRECISION = 1 / 9
PRINCIPAL_ROUNDING = 0.35  # a dead zone, as for the slopes
# In those units, and times the root of its length: a column with less is not worth its bits.
LEAST_NORM = 4.0
MOST_SCALE = 2048.0  # a sent entry has at most 12 bits
LEAST_ERROR = 1e-6  # mean squared, in steps: about what rounding the chunk ranges leaves
RIDGE = 1e-4  # keeps a zero or repeated column harmless


def aligned_factor(basis: Array, rank: int) -> Array:
    """The first `rank` columns' span is sent as the identity, and slopes into the other rows.

    Gaussian elimination on [dropped directions | identity], with the pivots of a pivoted QR,
    clears the first block and leaves the transposed factor in the second.
    """
    xp = array_namespace(basis)
    size = basis.shape[-1]
    count = size - rank
    identity = xp.eye(size, dtype=basis.dtype, device=basis.device)
    if xp.all(xp.count_nonzero(basis, axis=-2) == 1):  # whole slices are dropped: no slopes
        kept = xp.any(basis[..., :rank] != 0, axis=-1, keepdims=True)
        return xp.astype(xp.where(kept, identity * ALIGNED_ONE, 0), xp.int16)
    rows = xp.concat([basis[..., rank:], xp.broadcast_to(identity, basis.shape)], axis=-1)
    places = xp.arange(size, dtype=basis.dtype, device=basis.device)[:, None]
    preference = 1 + PIVOT_PREFERENCE * places
    for _ in range(count):
        dropped = rows[..., :count]
        weights = xp.sum(dropped * dropped, axis=-1, keepdims=True)
        pivot = xp.argmax(weights * preference, axis=-2, keepdims=True)
        pivot_row = identity[pivot[..., 0]] @ rows
        lead = pivot_row[..., :count]
        rows = rows - (dropped @ (lead.mT / (lead @ lead.mT))) * pivot_row
    slopes = rows[..., count:].mT * ALIGNED_ONE
    sizes = xp.clip(xp.floor(xp.abs(slopes) + SLOPE_ROUNDING), max=MAX_SLOPE)
    return xp.astype(xp.sign(slopes) * sizes, xp.int16)


def principal_factor(basis: Array, energies: Array, rank: int, core_error: Array) -> Array:
    """Each of the first `rank` columns is rounded as finely as its slice's energy deserves.

    `core_error` is the mean squared error that the quantizer leaves in each tile's core.
    """
    xp = array_namespace(basis)
    size = basis.shape[-1]
    peaks = xp.take_along_axis(basis, xp.argmax(xp.abs(basis), axis=-2, keepdims=True), axis=-2)
    # An error e in a column puts an error e * sqrt(energy) in the tile.
    norms = xp.sqrt(xp.abs(energies) / (core_error[..., None] + LEAST_ERROR))
    scales = xp.clip(PRINCIPAL_PRECISION * norms, size**0.5, MOST_SCALE)  # least: entries near 1
    scales = xp.where(norms > LEAST_NORM * size**0.5, scales, 0.0)
    scaled = leading_columns(basis, rank) * xp.sign(peaks) * scales[..., None, :]
    return xp.astype(xp.sign(scaled) * xp.floor(xp.abs(scaled) + PRINCIPAL_ROUNDING), xp.int16)


def leading_columns(basis: Array, rank: int) -> Array:
    """The result is still square, with zeros in the other columns."""
    xp = array_namespace(basis)
    return xp.where(xp.arange(basis.shape[-1], device=basis.device) < rank, basis, 0)


def without_dead_columns(factor: Array, core_symbols: Array, mode: int) -> Array:
    """It zeroes each column whose slice of the core is all zero, which is then cheap to send."""
    xp = array_namespace(factor)
    other_axes = tuple(other - 3 for other in range(3) if other != mode)
    alive = xp.any(core_symbols != 0, axis=other_axes)
    return xp.where(alive[..., None, :], factor, 0)


def orthonormalise(factor: Array) -> Array:
    """This is Gram-Schmidt on a sent factor, through Cholesky. Zero columns stay zero."""
    xp = array_namespace(factor)
    columns = xp.astype(factor, xp.float64)
    lengths = xp.sqrt(xp.sum(columns * columns, axis=-2, keepdims=True))
    columns = columns / xp.where(lengths > 0, lengths, 1.0)
    if xp.all(xp.count_nonzero(factor, axis=-1) <= 1):  # no two columns overlap
        return xp.astype(columns / (1 + RIDGE) ** 0.5, xp.float32)
    ridge = RIDGE * xp.eye(factor.shape[-1], dtype=xp.float64, device=factor.device)
    lower = xp.linalg.cholesky(columns.mT @ columns + ridge)
    return xp.astype(xp.linalg.solve(lower, columns.mT).mT, xp.float32)
