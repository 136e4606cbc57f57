"""The entropy coder's kernels for one model, ready to compile. This needs no GPU."""

from typing import NamedTuple

from tdnet_kernels._native import SHARED_SOURCE
from tdnet_kernels.cuda.coder_tables import Tables, warp_tables
from tdnet_kernels.cuda.compiler import joined
from tdnet_kernels.cuda.parsed import Channels

# Each resident warp's `ReadersScratch` and `WritersScratch`; coder.cu checks them.
READER_BYTES, WRITER_BYTES = 57_088, 203_264
_SOURCES = (
    "parsed.cu",
    *(f"coder_{part}.cu" for part in ("base", "tables", "memory", "sides", "grid")),
    "coder.cu",
)


class Tuning(NamedTuple):
    """These choices change only the speed. The defaults are estimates for an H100."""

    warps: int = 16  # tiles in flight on a multiprocessor; more leave each fewer registers
    # 1 or 4 of a context's states are in shared memory, at 2 KiB each that the cache loses.
    near_decisions: int = 4
    terms_at_once: int = 8  # rows of weights that a gather has in flight: 4, 8, 16 or 32
    wide_layers: bool = True  # 32-bit weights in the dense layers: more bytes, less unpacking

    @property
    def shared_bytes(self) -> int:
        """A warp takes at most so many. By default, 16 just fit an H100's setting of 200 KiB."""
        return 2048 * self.near_decisions + 3584


# What a visit to a card should compare.
VARIANTS = (
    Tuning(),
    Tuning(warps=12),
    Tuning(near_decisions=1),
    Tuning(warps=24, near_decisions=1),
    Tuning(terms_at_once=16),
    Tuning(wide_layers=False),
)


class CoderProgram(NamedTuple):
    source: str  # it depends on the tables' shapes alone
    tables: bytes
    channels: Channels
    tuning: Tuning


def coder_program(tables: Tables, tuning: Tuning = VARIANTS[0]) -> CoderProgram:
    """The native coder must have accepted these tables, since the kernels index them freely."""
    content, sizes = warp_tables(tables, tuning.wide_layers)
    constants = sizes | {
        "WARPS": tuning.warps,
        "NEAR_DECISIONS": tuning.near_decisions,
        "TERMS_AT_ONCE": tuning.terms_at_once,
        "SHARED_BYTES": tuning.shared_bytes,
        "READER_BYTES": READER_BYTES,
        "WRITER_BYTES": WRITER_BYTES,
    }
    source = joined(constants, _SOURCES).replace('#include "shared_source"', SHARED_SOURCE)
    return CoderProgram(source, content, Channels(*tables["layout"].tolist()), tuning)
