"""Reading and relabelling the tensor in a DLPack capsule. Its maker goes on owning it."""

import ctypes
from typing import Any

CPU, CUDA, CUDA_MANAGED = 1, 2, 13  # kinds of device
UINT8 = (1, 8, 1)  # code, bits, lanes
VERSION = (1, 0)
_VERSIONED = b"dltensor_versioned"
_VERSIONED_HEADER = 32  # bytes: the version, the manager, the deleter and the flags

_name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
    ("PyCapsule_GetName", ctypes.pythonapi)
)
_pointer_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


class Tensor(ctypes.Structure):
    """dlpack.h's DLTensor."""

    _fields_ = (
        ("data", ctypes.c_size_t),
        ("device_kind", ctypes.c_int32),
        ("device_index", ctypes.c_int32),
        ("ndim", ctypes.c_int32),
        ("code", ctypes.c_uint8),
        ("bits", ctypes.c_uint8),
        ("lanes", ctypes.c_uint16),
        ("shape", ctypes.POINTER(ctypes.c_int64)),
        ("strides", ctypes.POINTER(ctypes.c_int64)),  # in elements; null means C order
        ("byte_offset", ctypes.c_uint64),
    )


def tensor_in(capsule: Any) -> Tensor:
    """A view, which is valid while the capsule lives."""
    name = _name_of(capsule)
    header = _VERSIONED_HEADER if name == _VERSIONED else 0
    return Tensor.from_address(_pointer_of(capsule, name) + header)
