import os

import pytest

from tests.support import run_python

# Notes the switch as ONNX Runtime is about to load, then ends the process before it does.
_WATCH = """
import os, sys
class Watch:
    def find_spec(self, name, path=None, target=None):
        if name == "onnxruntime":
            print(os.environ.get("ORT_DISABLE_TELEMETRY"), flush=True)
            os._exit(0)
sys.meta_path.insert(0, Watch())
"""
_ENCODE = "import numpy, tdnet; tdnet.encode(numpy.zeros((8, 8), 'uint8'), group=1)"


def switch_seen_by(code, **given):
    others = {name: value for name, value in os.environ.items() if not name.startswith("ORT_")}
    return run_python(_WATCH + code, env=others | given).stdout.strip()


@pytest.mark.parametrize(
    "code",
    [_ENCODE, *(f"import tdnet_{name}, onnxruntime" for name in ("train", "export", "bench"))],
)
def test_telemetry_is_off_before_onnx_runtime_loads(code):
    assert switch_seen_by(code) == "1"


def test_the_users_own_setting_stands():
    assert switch_seen_by(_ENCODE, ORT_DISABLE_TELEMETRY="0") == "0"
