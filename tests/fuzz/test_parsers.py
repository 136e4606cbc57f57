"""The fuzzer's targets hold for seeded changes to their samples."""

from functools import cache

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.fuzz.targets import TARGETS

# Each is a place as a share of the length, a count of bytes to take out, and those to put in.
CHANGES = st.lists(st.tuples(st.floats(0, 1), st.integers(0, 4), st.binary(max_size=4)), max_size=4)


@cache
def samples_of(name):
    return list(TARGETS[name][1]())


@pytest.mark.parametrize("name", TARGETS)
@settings(max_examples=150)
@given(data=st.data(), changes=CHANGES, keeps_length=st.booleans())
def test_a_parser_reads_or_refuses_whatever_it_is_given(name, data, changes, keeps_length):
    sample = bytearray(data.draw(st.sampled_from(samples_of(name))))
    for share, count, new in changes:
        start = int(share * len(sample))
        sample[start : start + (len(new) if keeps_length else count)] = new
    TARGETS[name][0](bytes(sample))
