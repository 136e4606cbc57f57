"""Reading a shipped model's files without msgspec, json, zipfile or hashlib.

Loading those takes longer than decoding a photograph. They check what a user's folder may hold,
while the tests have already checked these very files. Damage still raises an error.
"""

import ast
import math
import re
import struct
import zlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tdnet.model.manifest import Group, Manifest

_JSON_WORDS = {"true": True, "false": False, "null": None}
# A zip member's header, as far as it matters here: signature, CRC-32, sizes of name and extra field
_MEMBER = struct.Struct("<4s10xI8xHH")
_NPY_HEADER = re.compile(
    rb"(?s)\x93NUMPY.{4}\{'descr': '(.*?)', 'fortran_order': False, 'shape': \((.*?)\), \} *\n"
)


def read_manifest(text: bytes) -> Manifest:
    try:
        fields = _json_value(ast.parse(text.decode(), mode="eval").body)  # NumPy has loaded ast
    except SyntaxError as error:
        raise ValueError(error.msg) from error
    del fields["version"]
    return Manifest(**fields | {"groups": tuple(Group(**group) for group in fields["groups"])})


def read_arrays(archive: bytes) -> dict[str, NDArray[Any]]:
    """The arrays of an .npz file that is not compressed, as views of its bytes."""
    arrays, at = {}, 0
    while not archive.startswith(b"PK\1\2", at):  # the directory, which follows the last member
        signature, checksum, name_size, extra_size = _MEMBER.unpack_from(archive, at)
        name = archive[at + _MEMBER.size : at + _MEMBER.size + name_size].decode()
        start = at + _MEMBER.size + name_size + extra_size
        header = _NPY_HEADER.match(archive, start)
        if signature != b"PK\3\4" or header is None:
            raise ValueError("it is not an archive of plain arrays")
        shape = [int(side) for side in header[2].replace(b",", b" ").split()]
        array = np.frombuffer(archive, header[1].decode(), math.prod(shape), header.end())
        at = header.end() + array.nbytes
        if zlib.crc32(memoryview(archive)[start:at]) != checksum:
            raise ValueError(f"{name} is damaged")
        arrays[name.removesuffix(".npy")] = array.reshape(shape)
    return arrays


def _json_value(node: ast.expr | None) -> Any:
    """JSON is Python's notation but for three words. Lists become tuples."""
    match node:
        case ast.Constant(value):
            return value
        case ast.UnaryOp(ast.USub(), ast.Constant(int() | float() as number)):
            return -number
        case ast.Name(word) if word in _JSON_WORDS:
            return _JSON_WORDS[word]
        case ast.List(items):
            return tuple(map(_json_value, items))
        case ast.Dict(names, values):
            return dict(zip(map(_json_value, names), map(_json_value, values), strict=True))
    raise ValueError("it is not JSON")
