"""This module writes small ICC version 4 profiles, and reads a profile's header and tags."""

import struct

import numpy as np

from tdnet.images.colour.spaces import Cicp, Curve, Floats, Primaries, to_xyz

GREY, RGB = b"GRAY", b"RGB "
_HEADER_SIZE = 128
_MATRIX_TAGS = (b"wtpt", b"chad", b"rXYZ", b"gXYZ", b"bXYZ", b"rTRC", b"gTRC", b"bTRC", b"kTRC")
_D50 = np.array([0.9642, 1.0, 0.8249])
_BRADFORD = np.array(
    [[0.8951, 0.2664, -0.1614], [-0.7502, 1.7135, 0.0367], [0.0389, -0.0685, 1.0296]]
)


def space_of(profile: bytes) -> bytes | None:
    """The result is the kind of pixels that it describes, or None if it is no profile."""
    return profile[16:20] if profile[36:40] == b"acsp" else None


def cicp_in(profile: bytes) -> Cicp | None:
    """An HDR profile names its real transfer in this tag, and its curves only approximate it."""
    tag = _tags_of(profile).get(b"cicp", b"")
    return Cicp(*tag[8:10]) if len(tag) >= 10 else None


def with_curve(profile: bytes, name: str, curve: Curve) -> bytes | None:
    """Only a profile of curves and a matrix can take another curve."""
    tags = {key: bytes(tag) for key, tag in _tags_of(profile).items() if key in _MATRIX_TAGS}
    curves = [key for key in tags if key.endswith(b"TRC")]
    if not curves:
        return None
    tags |= {b"desc": _text(name), b"cprt": _text("CC0")} | dict.fromkeys(curves, _curve(curve))
    return _assemble(profile[16:20], tags)


def _tags_of(profile: bytes) -> dict[bytes, memoryview]:
    tags, table = {}, profile[_HEADER_SIZE + 4 :]
    count = int.from_bytes(profile[_HEADER_SIZE : _HEADER_SIZE + 4]) if space_of(profile) else 0
    for name, start, size in struct.iter_unpack(
        ">4sII", table[: 12 * min(count, len(table) // 12)]
    ):
        tags[name] = memoryview(profile)[start : start + size]
    return tags


def build(
    name: str, primaries: Primaries | None, curve: Curve | Floats, cicp: Cicp | None = None
) -> bytes:
    """The profile is grey without primaries. A curve may be the light of evenly spaced values."""
    tags = {b"desc": _text(name), b"cprt": _text("CC0"), b"wtpt": _numbers(b"XYZ ", _D50)}
    if cicp:
        tags[b"cicp"] = struct.pack(">4s4x4B", b"cicp", cicp.primaries, cicp.transfer, 0, 1)
    if primaries is None:
        tags[b"kTRC"] = _curve(curve)
    else:
        matrix = to_xyz(primaries)
        gains = (_BRADFORD @ _D50) / (_BRADFORD @ matrix.sum(axis=1))
        adaptation = np.linalg.solve(_BRADFORD, gains[:, None] * _BRADFORD)
        tags[b"chad"] = _numbers(b"sf32", adaptation)
        for letter, column in zip((b"r", b"g", b"b"), (adaptation @ matrix).T, strict=True):
            tags[letter + b"XYZ"] = _numbers(b"XYZ ", column)
            tags[letter + b"TRC"] = _curve(curve)
    return _assemble(GREY if primaries is None else RGB, tags)


def _assemble(space: bytes, tags: dict[bytes, bytes]) -> bytes:
    table, body, starts = struct.pack(">I", len(tags)), b"", {}
    first = _HEADER_SIZE + 4 + 12 * len(tags)
    for name, content in tags.items():
        if content not in starts:
            starts[content] = first + len(body)
            body += content + bytes(-len(content) % 4)
        table += struct.pack(">4sII", name, starts[content], len(content))
    version, date = 0x04300000, (2026, 1, 1, 0, 0, 0)  # fixed, so equal pictures give equal files
    header = struct.pack(
        ">I4xI4s4s4s6H4s28x", first + len(body), version, b"mntr", space, b"XYZ ", *date, b"acsp"
    )
    return (header + _fixed_point(_D50)).ljust(_HEADER_SIZE, b"\0") + table + body


def _fixed_point(values: Floats) -> bytes:
    return np.rint(np.clip(values, -32767, 32767) * 65536).astype(">i4").tobytes()


def _numbers(kind: bytes, values: Floats) -> bytes:
    return kind + bytes(4) + _fixed_point(values)


def _text(text: str) -> bytes:
    encoded = text.encode("utf-16-be")
    return struct.pack(">4s4xII4sII", b"mluc", 1, 12, b"enUS", len(encoded), 28) + encoded


def _curve(curve: Curve | Floats) -> bytes:
    if isinstance(curve, Curve):
        return struct.pack(">4s4xH2x", b"para", 3) + _fixed_point(np.array(curve))
    table = np.rint(curve * 65535).astype(">u2")
    return struct.pack(">4s4xI", b"curv", len(table)) + table.tobytes()
