"""A model's integer tables are laid out for a warp. coder_tables.cu has the same arrays."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tdnet_kernels._native import SCALE_BINS, STAGE, UNARY_STEPS
from tdnet_kernels.cuda.parsed import Channels
from tdnet_kernels.tiles import MEAN_BLOCK

WARP = 32
_NEAR, _NEIGHBOURS, _OCTET = 4, 6, 8
_USUAL_ENDS = 11 * [0xFF00]
# After the first and the side come the steps towards the mean and away from it, in turns.
_DECISIONS = [
    0,
    1,
    *(2 + side * UNARY_STEPS + step for step in range(UNARY_STEPS) for side in (0, 1)),
]

Tables = Mapping[str, NDArray[np.integer]]


class WarpTables(NamedTuple):
    content: bytes
    constants: dict[str, object]  # the sizes, for the compiler


def warp_tables(tables: Tables, wide_layers: bool) -> WarpTables:
    """The native coder must have accepted these tables."""
    channels = Channels(*tables["layout"].tolist())
    constants: dict[str, object] = {
        "CHANNELS": channels.total,
        "BASE": channels.base,
        "MEAN_PLANES": channels.mean_planes,
        "LAYER_WEIGHT": "int" if wide_layers else "short",
    }
    grids = {"detail": channels.detail, "means": channels.mean_planes * MEAN_BLOCK**2}
    arrays: list[NDArray[Any]] = []
    for grid, count in grids.items():
        if count:
            network = _Network(tables, grid, count)
            constants[f"{grid.upper()}_NETWORK"] = ", ".join(map(str, network.sizes))
            arrays += network.arrays(np.int32 if wide_layers else np.int16)
    if channels.mean_planes:
        arrays.append(np.moveaxis(tables["mean_synthesis"], 0, -1).astype(np.int16))
    ends = np.asarray(tables.get("end_states", _USUAL_ENDS), np.uint32) << 16
    arrays += [
        tables["squash"].astype(np.int16),
        tables["scale_bins"].astype(np.uint8),
        tables["shifts"].astype(np.uint8),
        _padded(ends, SCALE_BINS),
        np.array([len(ends), *tables["rate_range"], 0], np.int32),
    ]
    content = b"".join(array.tobytes() for array in arrays)
    return WarpTables(content, constants | {"TABLE_BYTES": len(content)})


def _padded(array: NDArray[Any], *sizes: int) -> NDArray[Any]:
    """Zeros bring the last axes to these sizes."""
    wanted = (*array.shape[: -len(sizes)], *sizes)
    return np.pad(array, [(0, size - now) for size, now in zip(wanted, array.shape, strict=True)])


def _by_lane(array: NDArray[Any]) -> NDArray[Any]:
    """The last axis becomes [lane][run]."""
    return array.reshape(*array.shape[:-1], array.shape[-1] // WARP, WARP).swapaxes(-1, -2)


def _runs(count: int) -> int:
    return -(-count // WARP)


class _Network:
    """Its tables have whole runs of channels and units, and are split by their kind of input."""

    def __init__(self, tables: Tables, grid: str, channels: int) -> None:
        self._tables, self._grid = tables, grid
        stored = self._table("mean").shape[1]
        side = len(self._table("mean")) - (_NEAR + 1) * stored
        self._width = width = WARP * _runs(channels)
        self._summary, self._state = (WARP * _runs(n) for n in self._table("state").shape)

        def squares(rows: NDArray[Any]) -> NDArray[Any]:
            return _padded(rows.reshape(-1, stored, rows.shape[-1]), width, rows.shape[-1])

        # Each of these is [mean, scale] and then its rows.
        linear = _padded(np.stack([self._table("mean"), self._table("scale")]), width)
        self._side = linear[:, :side]
        blocks = np.stack([squares(rows) for rows in linear[:, side:]])
        self._near, self._own = blocks[:, :_NEAR], blocks[:, _NEAR]

        summary = _padded(self._table("summary"), self._summary)
        edges = np.cumsum([side, _NEAR * stored, side, _NEIGHBOURS * stored])
        self._side_q, near_q, self._side_m, all_m, self._step = np.split(summary, edges)
        self._near_q = _padded(squares(near_q), _NEIGHBOURS, width, self._summary)
        self._all_m = squares(all_m)
        self._own_q, self._own_m = squares(_padded(self._table("own"), self._state))

        mixed = np.abs(self._near).sum(axis=1)
        np.fill_diagonal(mixed[1], False)
        in_use = mixed.any(axis=(0, 1)) | mixed.any(axis=(0, 2)) | self._side.any(axis=(0, 1))
        self._dense_runs = _runs(int(np.flatnonzero(in_use).max(initial=0)) + 1)
        self.sizes = channels, side, _runs(self._summary), _runs(self._state), self._dense_runs

    def arrays(self, layer_type: type[np.integer]) -> list[NDArray[Any]]:
        width, stages = self._width, self._width // STAGE
        near = np.concatenate([self._near.reshape(2, -1, width), self._side], axis=1)
        near, own = (_by_lane(rows).transpose(3, 1, 2, 0) for rows in (near, self._own))
        own_state = np.stack([self._own_m + self._own_q, self._own_m - self._own_q])
        state = _padded(self._table("state"), self._summary, self._state)
        output = _padded(self._table("output"), stages, self._state, 2 * STAGE)
        output = output.reshape(stages, -1, WARP // _OCTET, _OCTET, 2, STAGE)
        starts = self._table("start_states").transpose(2, 1, 0)[_DECISIONS]
        return [
            self._around().astype(np.int16),
            near[: self._dense_runs].astype(np.int16),
            own.astype(np.int16),
            np.diagonal(self._near[1], axis1=1, axis2=2),
            _by_lane(own_state).astype(np.int16),
            state.reshape(-1, _OCTET, self._state).swapaxes(1, 2).astype(layer_type),
            output.transpose(0, 1, 4, 2, 5, 3).astype(layer_type),
            _padded(self._table("summary_bias"), self._summary),
            self._step,
            _padded(self._table("stage_bias"), stages, self._state),
            _padded(self._table("scale_bias"), width),
            starts.astype(np.uint32) << 16,
        ]

    def _table(self, name: str) -> NDArray[np.int32]:
        return self._tables[f"{self._grid}.{name}"].astype(np.int32)

    def _around(self) -> NDArray[Any]:
        def rows(linear: NDArray[Any], m: NDArray[Any], q: NDArray[Any], sign: int) -> NDArray[Any]:
            first_run = np.moveaxis(linear[..., :WARP], 0, -1)
            joined = np.concatenate([first_run, _by_lane(m + sign * q)], axis=-1)
            return _padded(joined, joined.shape[-1] + joined.shape[-1] % 2)

        near = _padded(self._near, _NEIGHBOURS, self._width, self._width)
        neighbours = np.stack([rows(near, self._all_m, self._near_q, s) for s in (1, -1, 0)], 1)
        side = np.stack([rows(self._side, self._side_m, self._side_q, s) for s in (1, -1)], 1)
        return np.concatenate([neighbours, side], axis=None)
