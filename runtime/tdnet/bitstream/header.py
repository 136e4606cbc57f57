"""A file's header says what picture it holds and how that was coded."""

import struct
from collections.abc import Sequence
from typing import NamedTuple

from tdnet.bitstream.fields import Reader, damaged, varints
from tdnet.bitstream.tiling import STRIDE, Box, latent_grid
from tdnet.errors import TDNetError
from tdnet.limits import Limits
from tdnet_kernels._native import MAX_CHUNKS, TILE
from tdnet_kernels.tiles import MEAN_BLOCK, REFERENCE_CHANNELS

MAGIC = b"\x89TDN"
VERSION, DEEP_VERSION = 2, 3  # only a deep picture needs the later one
STEP_CODES_PER_OCTAVE = 1024
STEP_CODE_RANGE = (-10 * STEP_CODES_PER_OCTAVE, 4 * STEP_CODES_PER_OCTAVE)
COLOUR_FACTOR_SIZE = 12
_GREY, _TRUNCATED, _BLOCKED, _WINDOW, _EXACT_ALPHA, _LOSSLESS = 1, 2, 4, 8, 16, 32
_COLOURS = 64
_FIRST_FLAGS = _GREY | _TRUNCATED | _BLOCKED  # those of version 1
_LATER_FLAGS = _FIRST_FLAGS | _WINDOW | _EXACT_ALPHA | _LOSSLESS | _COLOURS
FIXED_FIELDS = struct.Struct("<4sB4sBh")  # magic, version, model id, flags, step code
NO_WINDOW = Box(0, 0, 0, 0)


class GroupHeader(NamedTuple):
    number: int
    ranks: tuple[int, int, int]
    chunks: int


class Header(NamedTuple):
    model_id: str
    width: int
    height: int
    grey: bool
    block: int  # the latent is padded to multiples of this many positions
    step_code: int
    group: GroupHeader | None
    # The rest is for files with an exact layer.
    window: Box | None = None  # the pixels that the learned layer spans
    exact_alpha: bool = False  # the exact layer's alpha is the picture's, and not a mask
    lossless: bool = False

    version: int = VERSION
    colours: bytes | None = None  # a colour factor, which the decoder applies last

    @property
    def whole(self) -> Box:
        return Box(0, 0, self.width, self.height)

    @property
    def grid(self) -> Box:
        return latent_grid(self.width, self.height, self.block)

    @property
    def step(self) -> float:
        return step_of(self.step_code)

    def learned(self) -> "Header":
        """The learned layer is coded as a picture of its window's size."""
        if self.window is None:
            return self
        return self._replace(width=self.window.width, height=self.window.height, window=None)


def step_of(code: int) -> float:
    return float(2 ** (code / STEP_CODES_PER_OCTAVE))


def header_bytes(header: Header, version: int = VERSION) -> bytes:
    group, window = header.group, header.window
    is_set = {
        _GREY: header.grey,
        _TRUNCATED: group is not None,
        _BLOCKED: header.block > 1,
        _WINDOW: window is not None,
        _EXACT_ALPHA: header.exact_alpha,
        _LOSSLESS: header.lossless,
        _COLOURS: header.colours is not None,
    }
    flags = sum(flag for flag in is_set if is_set[flag])
    fields = [
        FIXED_FIELDS.pack(MAGIC, version, bytes.fromhex(header.model_id), flags, header.step_code),
        varints(header.width, header.height),
        varints(group.number, *group.ranks, group.chunks) if group else b"",
        varints(window.left, window.top, window.width, window.height) if window else b"",
        header.colours or b"",
    ]
    return b"".join(fields)


def read_header(reader: Reader, limits: Limits) -> Header:
    _, version, model_id, flags, step_code = FIXED_FIELDS.unpack(reader.take(FIXED_FIELDS.size))
    if version == 0:
        raise damaged("it has no version")
    if flags & ~(_FIRST_FLAGS if version == 1 else _LATER_FLAGS):
        raise TDNetError("the file has flags that this TDNet does not know; upgrade tdnet.")
    if not STEP_CODE_RANGE[0] <= step_code <= STEP_CODE_RANGE[1]:
        raise damaged("its step is out of range")
    width, height = reader.varint(), reader.varint()
    limits.check_size(width, height)
    group = None
    if flags & _TRUNCATED:
        number, rows, columns, depth, chunks = (reader.varint() for _ in range(5))
        group = GroupHeader(number, (rows, columns, depth), chunks)
        if not ranks_fit(group.ranks, chunks):
            raise damaged("its ranks are out of range")
    return Header(
        model_id.hex(),
        width,
        height,
        grey=bool(flags & _GREY),
        block=MEAN_BLOCK if flags & _BLOCKED else 1,
        step_code=step_code,
        group=group,
        window=_read_window(reader, Box(0, 0, width, height)) if flags & _WINDOW else None,
        exact_alpha=bool(flags & _EXACT_ALPHA),
        lossless=bool(flags & _LOSSLESS),
        version=version,
        colours=reader.take(COLOUR_FACTOR_SIZE) if flags & _COLOURS else None,
    )


def _read_window(reader: Reader, whole: Box) -> Box:
    left, top, width, height = (reader.varint() for _ in range(4))
    window = Box(left, top, left + width, top + height)
    is_on_the_grid = window == window.grown(0, STRIDE).overlap(whole)
    if window != NO_WINDOW and not (width and height and is_on_the_grid):
        raise damaged("its learned layer is out of place")
    return window


def ranks_fit(ranks: Sequence[int], chunks: int) -> bool:
    most = (TILE, TILE, REFERENCE_CHANNELS, MAX_CHUNKS)
    return all(1 <= value <= top for value, top in zip((*ranks, chunks), most, strict=True))
