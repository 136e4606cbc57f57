"""A shipped model's files are read without the checks that a user's engine folder gets.

The tests have made those checks on these very files, and damage still raises an error. To a
process that opens one photograph, loading msgspec would add 4 % of instructions, and `np.load` 9 %.
"""

import json
import math
import re
import struct
import zlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tdnet.model.manifest import Group, Manifest, named_fields

# A zip member's header, as far as it matters here: signature, CRC-32, sizes of name and extra field
_MEMBER = struct.Struct("<4s10xI8xHH")
_NPY_HEADER = re.compile(
    rb"(?s)\x93NUMPY.{4}\{'descr': '(.*?)', 'fortran_order': False, 'shape': \((.*?)\), \} *\n"
)


def read_manifest(text: bytes) -> Manifest:
    fields = named_fields(_with_tuples(json.loads(text)))
    fields["groups"] = tuple(Group(**group) for group in fields["groups"])
    return Manifest(**fields)


def read_arrays(archive: bytes) -> dict[str, NDArray[Any]]:
    """The archive is an .npz file that is not compressed, and the arrays are views of it."""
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


def _with_tuples(value: Any) -> Any:
    """A manifest has tuples where JSON has lists."""
    if isinstance(value, dict):
        return {name: _with_tuples(item) for name, item in value.items()}
    return tuple(map(_with_tuples, value)) if isinstance(value, list) else value
