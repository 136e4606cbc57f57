"""JPEG XL: the header and boxes that its Pillow plugin passes over (ISO/IEC 18181)."""

from typing import IO, NamedTuple

from PIL import Image

from tdnet.errors import notify
from tdnet.images.metadata.move import UPRIGHT
from tdnet.images.reading.formats.boxes import boxes
from tdnet.images.reading.formats.facts import FileFacts

_SIGNATURE = b"\xff\x0a"
_HEADER_BYTES = 64
_LARGEST_BOX = 1 << 26  # once unpacked
_LOST_BOXES = {b"Exif": "EXIF", b"xml ": "XMP", b"jumb": "content credentials"}
# A number is two bits that choose one of four (offset, further bits).
_SIDE = ((1, 9), (1, 13), (1, 18), (1, 30))
_PREVIEW_EIGHTHS = ((16, 0), (32, 0), (1, 5), (33, 9))
_PREVIEW_SIDE = ((1, 6), (65, 8), (321, 10), (1345, 12))
_INTEGER_BITS = ((8, 0), (10, 0), (12, 0), (1, 6))
_FLOAT_BITS = ((32, 0), (16, 0), (24, 0), (1, 6))
_Choices = tuple[tuple[int, int], ...]


class Header(NamedTuple):
    orientation: int = UPRIGHT
    is_animated: bool = False
    bits: int = 8


def header_of(file: IO[bytes]) -> Header:
    file.seek(0)
    data = memoryview(file.read())
    if data[:2] != _SIGNATURE:
        pieces = (
            content[4:] if kind == b"jxlp" else content  # a piece starts with its number
            for kind, content in boxes(data)
            if kind in (b"jxlc", b"jxlp")
        )
        data = memoryview(b"".join(piece[:_HEADER_BYTES] for piece in pieces))
    return _Bits(data[len(_SIGNATURE) : _HEADER_BYTES]).header()


def add_facts(image: Image.Image, file: IO[bytes], facts: FileFacts) -> None:
    if getattr(image, "jpeg", False):  # the plugin has rebuilt the JPEG, and read that
        return
    facts.turned, _, facts.bits = header_of(file)
    file.seek(0)
    for kind, content in boxes(memoryview(file.read())):
        is_packed = kind == b"brob"
        if is_packed:
            kind, content = bytes(content[:4]), content[4:]
        if kind == b"jhgm":
            facts.lost_pictures.append("HDR gain map")
        elif kind in _LOST_BOXES:
            plain = _unpacked(content) if is_packed else bytes(content)
            if plain is None or kind == b"jumb":
                facts.lost_metadata.append(_LOST_BOXES[kind])
            elif kind == b"xml ":
                facts.add("xmp", plain)
            else:
                has_offset = not plain.startswith((b"II", b"MM"))  # the plugin writes none
                facts.file_exif = plain[4 + int.from_bytes(plain[:4]) :] if has_offset else plain
                if is_packed:
                    facts.add("exif", facts.file_exif)
                elif has_offset and facts.info.get("exif") == plain:
                    facts.info["exif"] = facts.file_exif
    is_linear = b"_\0L\0i\0n" in (facts.info.get("icc_profile") or b"")  # "_Lin", in its name
    if image.mode in ("RGB", "RGBA", "L", "LA") and is_linear:
        notify("the JPEG XL plugin gives it as 8 bits of linear light, which coarsens the shadows.")


def _unpacked(content: memoryview) -> bytes | None:
    try:
        from imagecodecs import brotli_decode

        return bytes(brotli_decode(bytes(content), out=_LARGEST_BOX))
    except (ImportError, RuntimeError):
        return None


class _Bits:
    """Reads from the lowest bit of each byte up."""

    def __init__(self, data: memoryview) -> None:
        self._left = int.from_bytes(data, "little")

    def header(self) -> Header:
        self._skip_size()
        if self._take(1):  # all is as by default
            return Header()
        orientation = UPRIGHT
        if self._take(1):
            orientation += self._take(3)
            if self._take(1):  # a size to show it at
                self._skip_size()
            if self._take(1):
                self._skip_preview()
            if self._take(1):
                return Header(orientation, is_animated=True)
        return Header(
            orientation, bits=self._number(_FLOAT_BITS if self._take(1) else _INTEGER_BITS)
        )

    def _skip_size(self) -> None:
        self._skip_sides(((1, 5),) if self._take(1) else _SIDE)

    def _skip_preview(self) -> None:
        self._skip_sides(_PREVIEW_EIGHTHS if self._take(1) else _PREVIEW_SIDE)

    def _skip_sides(self, choices: _Choices) -> None:
        self._number(choices)
        if not self._take(3):  # no usual ratio gives the width
            self._number(choices)

    def _number(self, choices: _Choices) -> int:
        offset, count = choices[self._take(2) if len(choices) > 1 else 0]
        return offset + self._take(count)

    def _take(self, count: int) -> int:
        self._left, taken = divmod(self._left, 1 << count)
        return taken
