"""TDNet, a learned image codec. Importing it also teaches Pillow to open and save .tdn files."""

import os as _os

from tdnet import pillow_plugin as _pillow_plugin
from tdnet.batch.conversion import decode_files, encode_files
from tdnet.batch.planning import Outcome
from tdnet.bitstream.info import Info, info
from tdnet.coding.codec import Codec
from tdnet.coding.default_codec import decode, encode, preview
from tdnet.errors import TDNetError, TDNetWarning
from tdnet.limits import Limits

__version__ = "0.1.0"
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
