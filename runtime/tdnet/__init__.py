"""TDNet is a learned image codec. Importing it also teaches Pillow to open and save .tdn files."""

import os as _os
from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from tdnet.support.collector import loading as _loading

with _loading():
    from tdnet import pillow_plugin as _pillow_plugin
    from tdnet.errors import TDNetError, TDNetWarning
    from tdnet.limits import Limits
    from tdnet.support.forks import held_back as _held_back

# These load when they are first asked for, and NumPy with them. Reading a header needs neither.
if _TYPE_CHECKING:
    from tdnet.batch.conversion import decode_files, encode_files
    from tdnet.batch.planning import Outcome
    from tdnet.bitstream.info import Info, info
    from tdnet.codec import Codec
    from tdnet.default_codec import decode, encode, preview
else:
    _LATE = {
        "Codec": "codec",
        "decode": "default_codec",
        "encode": "default_codec",
        "preview": "default_codec",
        "decode_files": "batch.conversion",
        "encode_files": "batch.conversion",
        "Outcome": "batch.planning",
        "Info": "bitstream.info",
        "info": "bitstream.info",
    }

    def __getattr__(name: str) -> object:
        if name not in _LATE:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        with _held_back(), _loading():  # a fork in the middle of an import would leave it locked
            globals()[name] = getattr(_import_module(f"{__name__}.{_LATE[name]}"), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*globals(), *_LATE})


__version__ = "0.3.0"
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
