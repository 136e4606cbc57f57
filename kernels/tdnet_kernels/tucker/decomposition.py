"""HOSVD and then HOOI decompose tensors shaped (..., height, width, channels).

This is Algorithm 1, lines 1 to 7. The paper counts modes from 1, and the code from 0.
"""

from collections.abc import Sequence

from tdnet_kernels.tiles import Array, array_namespace

ROWS, COLUMNS, CHANNELS = MODES = range(3)
# Added along a Gram matrix's diagonal, falling with the index and relative to the mean energy.
# It settles ties, so an empty tile keeps its first rows instead of arbitrary mixtures.
TIE_BREAK = 1e-5
# The channel mode is the costly eigenproblem. Updating it first spares its HOSVD start.
MODE_ORDER = (CHANNELS, ROWS, COLUMNS)


def mode_product(tensor: Array, matrix: Array, mode: int) -> Array:
    """This is Eq. (7), tensor x_mode matrix. `matrix` is (..., new size, old size)."""
    *batch, height, width, channels = tensor.shape
    if mode == ROWS:
        product = matrix @ tensor.reshape(*batch, height, width * channels)
        return product.reshape(*batch, -1, width, channels)
    if mode == COLUMNS:
        return matrix[..., None, :, :] @ tensor
    product = tensor.reshape(*batch, height * width, channels) @ matrix.mT
    return product.reshape(*batch, height, width, -1)


def project(tensor: Array, factors: Sequence[Array]) -> Array:
    """Eq. (12) gives the core Y of `tensor`, in orthonormal factors."""
    return expand(tensor, [factor.mT for factor in factors])


def expand(core: Array, factors: Sequence[Array]) -> Array:
    """Eq. (20) rebuilds the tensor as core x1 U1 x2 U2 x3 U3."""
    for mode, factor in enumerate(factors):
        core = mode_product(core, factor, mode)
    return core


def principal_directions(tensor: Array, mode: int) -> tuple[Array, Array]:
    """Eq. (11) gives an unfolding's squared singular values, falling, and its left vectors."""
    xp = array_namespace(tensor)
    size = tensor.shape[mode - 3]
    if mode == CHANNELS:
        unfolded = tensor.reshape(*tensor.shape[:-3], -1, size).mT
    else:
        unfolded = xp.moveaxis(tensor, mode - 3, -3).reshape(*tensor.shape[:-3], size, -1)
    gram = xp.astype(unfolded @ unfolded.mT, xp.float64)
    ramp = xp.arange(size, 0, -1, dtype=xp.float64, device=tensor.device) / size
    nudge = TIE_BREAK * (xp.linalg.trace(gram) / size + 1)
    identity = xp.eye(size, dtype=xp.float64, device=tensor.device)
    energies, vectors = xp.linalg.eigh(gram + nudge[..., None, None] * identity * ramp)
    energies, vectors = xp.flip(energies, axis=-1), xp.flip(vectors, axis=-1)
    return xp.astype(energies, tensor.dtype), xp.astype(vectors, tensor.dtype)


def hooi(
    tensor: Array, ranks: Sequence[int], sweeps: int, subspaces_only: bool = False
) -> list[tuple[Array, Array]]:
    """A mode has energies (..., n) and a whole basis (..., n, n) led by the factor's columns.

    With `subspaces_only`, a tile whose non-zero channels fit the rank just keeps those. That is
    exact and far cheaper, but such a basis is not principal, and the channels' energies are void.
    """
    xp = array_namespace(tensor)
    # Line 1: HOSVD.
    found = {mode: principal_directions(tensor, mode) for mode in MODE_ORDER[1:]}
    fits, selection = _channels_in_use(tensor, ranks[CHANNELS]) if subspaces_only else (None, None)

    def truncated(part: Array, mode: int) -> Array:
        return mode_product(part, found[mode][1][..., : ranks[mode]].mT, mode)

    # Lines 2 to 6. By Eq. (15), each factor is principal in the tensor truncated by the other two.
    for _ in range(sweeps):
        if fits is not None and xp.all(fits):
            found[CHANNELS] = (None, selection)
        else:
            small = truncated(truncated(tensor, ROWS), COLUMNS)
            energies, basis = principal_directions(small, CHANNELS)
            if fits is not None:
                basis = xp.where(fits, selection, basis)
            found[CHANNELS] = (energies, basis)
        thin = truncated(tensor, CHANNELS)
        found[ROWS] = principal_directions(truncated(thin, COLUMNS), ROWS)
        found[COLUMNS] = principal_directions(truncated(thin, ROWS), COLUMNS)
    return [found[mode] for mode in MODES]


def _channels_in_use(tensor: Array, rank: int) -> tuple[Array, Array]:
    """It tells whether at most `rank` channels are non-zero, and how to put those first."""
    xp = array_namespace(tensor)
    *batch, _, _, channels = tensor.shape
    used = xp.any(tensor.reshape(*batch, -1, channels) != 0, axis=-2)
    order = xp.argsort(xp.where(used, 0, 1), axis=-1, stable=True)
    identity = xp.eye(channels, dtype=tensor.dtype, device=tensor.device)
    return (xp.count_nonzero(used, axis=-1) <= rank)[..., None, None], identity[order].mT
