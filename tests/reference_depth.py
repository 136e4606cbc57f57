"""The values of a deep picture, from docs/format.md and with nothing from the product."""

import struct

import numpy as np


def values_of(signal, parts):
    """The signal is shaped (height, width, 1 or 3), and the parts are unpacked."""
    kind, size, _, _, _, low, high, knee, power, *_, no_data = struct.unpack("<c4B8d", parts[10])
    dtype = np.dtype(f"<{kind.decode()}{size}")
    start, end = (np.sign(v) * ((abs(v) + knee) ** power - knee**power) for v in (low, high))
    curved = start + signal * (end - start)
    values = np.sign(curved) * ((np.abs(curved) + knee**power) ** (1 / power) - knee)
    values = (values if kind == b"f" else np.rint(values)).clip(low, high).astype(dtype)
    if no_data in values:
        towards = low if no_data == high else high
        step = np.nextafter(dtype.type(no_data), towards) - no_data if kind == b"f" else 1
        values[values == no_data] = no_data + np.copysign(step, towards - no_data)
    if 14 in parts:
        length = -(-values.size // 8)
        bits = np.unpackbits(np.frombuffer(parts[14][:length], np.uint8))[: values.size]
        values[bits.reshape(values.shape) == 1] = np.frombuffer(parts[14][length:], dtype)
    return values


def alpha_of(content, shape, dtype):
    """It is part 2 in the values' own type."""
    planes = np.frombuffer(content, np.uint8, offset=1).reshape(dtype.itemsize, *shape)
    unsigned = np.dtype(f"<u{dtype.itemsize}")
    bits = sum(plane.astype(unsigned) << 8 * place for place, plane in enumerate(planes))
    for axis in range(content[0]):
        bits = bits.cumsum(axis, dtype=unsigned)
    return bits.view(dtype)
