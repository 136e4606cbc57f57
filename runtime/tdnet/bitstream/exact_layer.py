"""The exact layer and alpha are stored as pieces of lossless WebP. Boxes are in pixels."""

from collections.abc import Sequence
from typing import NamedTuple

from tdnet.bitstream.container import Container, Part
from tdnet.bitstream.fields import NothingYetError, Packed, PrefixReader, Reader, damaged, varints
from tdnet.bitstream.tiling import STRIDE, Box

MAX_PIECE_PIXELS = 1 << 23  # 32 MB once decoded
MAX_PIECE_SIDE = 8192
# Each piece costs a reader time and memory, so there are never both many and small ones.
MAX_SMALL_PIECES, SMALL_PIECE_PIXELS = 4096, 1 << 15
_SIGNATURE = 0x2F
_SIDE_BITS = 14


class Piece(NamedTuple):
    box: Box
    held: int  # how many of its pixels the layer holds, wholly or as a blend
    stream: bytes  # empty if that is none

    @property
    def is_full(self) -> bool:
        return self.held == self.box.width * self.box.height


def cut(width: int, height: int, side: int) -> list[Box]:
    """The pieces go row by row. They are of about one size, at most `side` squared pixels."""

    def even(length: int, most: int) -> int:
        count = -(-length // (min(most, MAX_PIECE_SIDE) // STRIDE * STRIDE))
        return -(-length // (count * STRIDE)) * STRIDE

    # A letter's nearest copy is mostly in its own line, so pieces may be wider than they are high.
    piece_width = even(width, max(2 * side, side * side // even(height, MAX_PIECE_SIDE)))
    return _boxes(width, height, piece_width, even(height, side * side // piece_width))


def pack_pieces(pieces: Sequence[Piece]) -> Packed:
    size = pieces[0].box.grown(0, STRIDE)
    table = [number for piece in pieces for number in (piece.held, len(piece.stream))]
    streams = [piece.stream for piece in pieces]
    return Packed.as_it_is(b"".join([varints(size.width, size.height, *table), *streams]))


def read_pieces(container: Container, kind: Part) -> list[Piece]:
    """It checks all that it can without decoding a piece. One that is cut holds nothing."""
    part, header = container.parts[kind], container.header
    reader = (PrefixReader if part.is_cut else Reader)(part.data)
    try:
        return _read_pieces(reader, container, kind)
    except NothingYetError:
        return [Piece(Box(0, 0, header.width, header.height), 0, b"")]


def _read_pieces(reader: Reader, container: Container, kind: Part) -> list[Piece]:
    header = container.header
    width, height = reader.varint(), reader.varint()
    if width * height > MAX_PIECE_PIXELS or not all(
        0 < side <= MAX_PIECE_SIDE and side % STRIDE == 0 for side in (width, height)
    ):
        raise damaged("its exact pieces' size is out of range")
    count = -(-header.width // width) * -(-header.height // height)
    if count > MAX_SMALL_PIECES and width * height < SMALL_PIECE_PIXELS:
        raise damaged("it has too many exact pieces")
    table = [(reader.varint(), reader.varint()) for _ in range(count)]
    boxes = _boxes(header.width, header.height, width, height)
    must_be_full = kind != Part.EXACT or header.exact_alpha or header.lossless
    must_be_full |= Part.MODE in container.parts
    pieces = []
    for box, (held, size) in zip(boxes, table, strict=True):
        stream = reader.content(size)
        pieces.append(Piece(box, 0, b"") if stream.is_cut else Piece(box, held, stream.data))
        if not stream.is_cut:
            _check(pieces[-1], must_be_full)
    if reader.left:
        raise damaged("bytes follow the last exact piece")
    return pieces


def _check(piece: Piece, must_be_full: bool) -> None:
    box, count, stream = piece
    area = box.width * box.height
    if count > area or (must_be_full and count < area) or bool(count) != bool(stream):
        raise damaged("an exact piece's count of pixels is out of range")
    # libwebp allocates whatever a stream declares, so it must never see a wrong one.
    declared = int.from_bytes(stream[1:5], "little") % (1 << 2 * _SIDE_BITS)
    sides = (box.width - 1) | (box.height - 1) << _SIDE_BITS
    if stream and (len(stream) < 5 or stream[0] != _SIGNATURE or declared != sides):
        raise damaged("an exact piece does not have its stated size")


def _boxes(width: int, height: int, piece_width: int, piece_height: int) -> list[Box]:
    return [
        Box(left, top, min(left + piece_width, width), min(top + piece_height, height))
        for top in range(0, height, piece_height)
        for left in range(0, width, piece_width)
    ]
