"""The synthesis for one model on one kind of card: its source, and the shapes of its launches."""

from typing import NamedTuple

from tdnet_kernels._native import LIGHT_CHANNELS, TILE
from tdnet_kernels.cuda import compiler
from tdnet_kernels.cuda.light.weights import BUNDLE, Weights

_FILES = "jobs", "means", "cores", "step_map", "transform", "products", "filter", "smoother"
_SOURCES = "common.cu", "expansion.cu", "parsed.cu", *(f"light/{name}.cu" for name in _FILES)
_MAP_SIDE = 16  # positions
_FILTER_COLUMNS = 16  # what the tensor cores take at once
_SMOOTH_ROWS, _SMOOTH_COLUMNS = 8, 16  # cells
_FIRST_WITH_TF32 = 80
_FLOAT = 4  # bytes


class Tuning(NamedTuple):
    """These choices change the speed, and only `tensor_cores` changes any pixel, by one level."""

    tensor_cores: bool = False  # for the filter, on a card whose tensor cores take TF32
    filter_rows: int = 16  # in a block's patch, or fewer if shared memory is short
    warp_rows: int = 2  # of those, for each warp
    team_side: int = 8  # squares that a team of the transform takes, each way


# `gpu_check.py --tuning` compares these on a card.
VARIANTS = (
    Tuning(),
    Tuning(filter_rows=8),
    Tuning(warp_rows=4),
    Tuning(team_side=4),
    Tuning(tensor_cores=True),
    Tuning(tensor_cores=True, warp_rows=4),
)


class Stage(NamedTuple):
    kernel: str
    inputs: tuple[str, ...]  # "weights", or fields of ParsedTiles
    patch: tuple[int, int]  # the columns and rows of its area that a block takes
    threads: int = compiler.THREADS
    shared_bytes: int = 0
    depth: int = 1  # of its grid


class Program:
    """`stages` is in the order of the Stage of jobs.cu."""

    def __init__(
        self, weights: Weights, base_channels: int, architecture: int, tuning: Tuning | None = None
    ) -> None:
        tuning = tuning or Tuning()
        tensor_cores = tuning.tensor_cores and architecture >= _FIRST_WITH_TF32
        self.weights, self._base_channels = weights, base_channels
        self.floats, starts = weights.packed(tensor_cores)
        self._spot_pitch = BUNDLE if tensor_cores else BUNDLE + 4  # each avoids bank conflicts
        rows = self._filter_rows(tuning, compiler.shared_limit(architecture))
        depth = LIGHT_CHANNELS - base_channels
        row_floats = compiler.column_pitch(depth)
        self.bases_floats = 2 * TILE**2 + depth**2 + depth * row_floats
        self._constants = starts | {
            **{name.upper(): width for name, width in weights.widths._asdict().items()},
            "BASES_FLOATS": self.bases_floats,
            "MAP_SIDE": _MAP_SIDE,
            "TEAM_SIDE": tuning.team_side,
            "TENSOR_CORES": int(tensor_cores),
            "SPOT_PITCH": self._spot_pitch,
            "FILTER_ROWS": rows,
            "FILTER_COLUMNS": _FILTER_COLUMNS,
            "WARP_ROWS": tuning.warp_rows,
            "FILTER_BLOCKS": max(32 // rows, 1),  # 64 registers for each row that a warp has
            "SMOOTH_ROWS": _SMOOTH_ROWS,
            "SMOOTH_COLUMNS": _SMOOTH_COLUMNS,
        }
        matrix = compiler.shared_rows(depth, architecture) * row_floats * _FLOAT
        respond, correct = self._filter_bytes(rows)
        pixels = 3 * 4 * (_SMOOTH_ROWS + 4) * (4 * (_SMOOTH_COLUMNS + 4) + 1) * _FLOAT
        threads, own, square = rows // tuning.warp_rows * 32, ("weights",), (_MAP_SIDE, _MAP_SIDE)
        self.stages = (
            Stage("mean_planes", (*own, "tiles", "means"), square, _MAP_SIDE**2),
            Stage("tile_bases", ("tiles", "factors"), (1, 1), shared_bytes=matrix, depth=3),
            Stage("expand_cores", ("tiles", "starts", "entries", "ranges"), (1, 1)),
            Stage("step_map", (*own, "tiles", "starts", "entries"), square, _MAP_SIDE**2),
            Stage("sparse_transform", own, (2 * tuning.team_side,) * 2, 4 * 3 * BUNDLE),
            Stage("respond", own, (_FILTER_COLUMNS, rows), threads, respond),
            Stage("correct", own, (_FILTER_COLUMNS - 1, rows - 1), threads, correct),
            Stage("smooth", own, (_SMOOTH_COLUMNS, _SMOOTH_ROWS), shared_bytes=pixels),
        )

    def source(self) -> str:
        layer = compiler.layer_constants(LIGHT_CHANNELS, self._base_channels)
        return compiler.joined(layer | self._constants, _SOURCES)

    def _filter_rows(self, tuning: Tuning, shared_limit: int) -> int:
        for rows in range(tuning.filter_rows, 0, -tuning.warp_rows):
            if max(self._filter_bytes(rows)) <= shared_limit and tuning.filter_rows % rows == 0:
                return rows
        raise compiler.CompileError(
            f"the filter's {self.weights.widths.gate_units} gate units do not fit in this card's "
            "shared memory"
        )

    def _filter_bytes(self, rows: int) -> tuple[int, int]:
        """These are the dynamic shared memory of `respond` and of `correct`."""
        own, wider, widest = (
            (rows + more) * (_FILTER_COLUMNS + more) * self._spot_pitch * _FLOAT
            for more in range(3)
        )
        return own + 3 * wider, own * self.weights.widths.gate_units // BUNDLE + widest
