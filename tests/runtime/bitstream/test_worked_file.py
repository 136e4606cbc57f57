"""The file that docs/format-overview.md takes apart is what that page says."""

import re
import zlib

import numpy as np
import pytest

import tdnet
from tdnet.bitstream.container import pack, unpack
from tests import reference_decoder
from tests.support import COMPACT_MODEL, ROOT, levels_apart

PAGE = (ROOT / "docs" / "format-overview.md").read_text()
ROWS = re.findall(r"^\| `([0-9A-F ]+)` \| (.*?) \|(.*)\|$", PAGE, re.MULTILINE)
FIELDS = {name: bytes.fromhex(digits) for digits, name, _ in ROWS}
SAID = {name: [int(n) for n in re.findall(r"-?\d+", value)] for _, name, value in ROWS}
DATA = b"".join(FIELDS.values())


def test_each_field_has_the_value_that_the_page_gives(codec):
    file = unpack(DATA, codec.limits)
    header, factor = file.header, np.frombuffer(file.header.colours, np.int8).tolist()
    found = {"version": header.version, "step code": header.step_code}
    found |= {"width": header.width, "height": header.height}
    assert found == {name: SAID[name][0] for name in found}
    assert factor == SAID["colour matrix"][:9] + SAID["colour offsets"]
    for number, tile in enumerate(file.tiles):
        head, tail = FIELDS[f"head of tile {number}"], FIELDS[f"tail of tile {number}"]
        assert (tile, tile.head_size) == (head + tail, len(head))
        assert SAID[f"sizes of tile {number}"] == [len(head), len(tail)]
    assert zlib.decompress(FIELDS["the comment"], -15) == codec.decode(DATA).info["comment"]
    assert SAID["checksum"][-1] == len(DATA) - 4
    assert pack(file) == DATA


def test_it_decodes_as_the_page_says(codec):
    turned, colour = (
        [int(level) for level in found]
        for found in re.findall(r"colour \((\d+), (\d+), (\d+)", PAGE)
    )
    file = unpack(DATA, codec.limits)
    plain = pack(file._replace(header=file.header._replace(colours=None)))
    assert levels_apart(codec.decode_array(plain)[0, 0], turned) <= 1
    assert levels_apart(codec.decode_array(DATA)[0, 0], colour) <= 2
    heads_end = int(re.search(r"The first (\d+) bytes", PAGE)[1])
    assert DATA[:heads_end].endswith(FIELDS["head of tile 1"])
    with pytest.warns(tdnet.TDNetWarning):
        soft = codec.decode(DATA[:heads_end], partial=True)
    assert levels_apart(soft, reference_decoder.decode(DATA, COMPACT_MODEL, "heads")[1]) <= 2
