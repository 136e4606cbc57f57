"""TDNet is a learned image codec. Importing it also teaches Pillow to open and save .tdn files."""

import gc as _gc
import os as _os
from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

# These imports, NumPy's among them, make many objects and no garbage. Looking for some would add
# 1.7 % to the instructions of a process that opens one photograph.
_was_collecting = _gc.isenabled()
_gc.disable()
try:
    from tdnet import pillow_plugin as _pillow_plugin
    from tdnet.codec import Codec
    from tdnet.default_codec import decode, encode, preview
    from tdnet.errors import TDNetError, TDNetWarning
    from tdnet.limits import Limits
finally:
    if not _gc.get_freeze_count():  # this makes them old, or the next look would visit them all
        _gc.freeze()
        _gc.unfreeze()
    if _was_collecting:
        _gc.enable()

# These load when they are first asked for. That process needs none, and they would add 8 % to it.
if _TYPE_CHECKING:
    from tdnet.batch.conversion import decode_files, encode_files
    from tdnet.batch.planning import Outcome
    from tdnet.bitstream.info import Info, info
else:
    _LATE = {
        "decode_files": "batch.conversion",
        "encode_files": "batch.conversion",
        "Outcome": "batch.planning",
        "Info": "bitstream.info",
        "info": "bitstream.info",
    }

    def __getattr__(name: str) -> object:
        if name not in _LATE:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(_import_module(f"{__name__}.{_LATE[name]}"), name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *_LATE})


__version__ = "0.2.0"
__all__ = [
    "Codec",
    "Info",
    "Limits",
    "Outcome",
    "TDNetError",
    "TDNetWarning",
    "decode",
    "decode_files",
    "encode",
    "encode_files",
    "info",
    "preview",
]

# ONNX Runtime reads this as it starts, and would otherwise store and upload a device id. Nothing
# above has loaded it, and every other package, worker and child process passes through here.
_os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
_pillow_plugin.register()
