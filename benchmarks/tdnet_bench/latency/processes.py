"""Starting the processes that are measured."""

import subprocess
import sys
from typing import Any

from tdnet.backends.devices import named_devices
from tdnet.coding.default_codec import CodecSettings
from tdnet.errors import TDNetError


def run_python(*arguments: object) -> str:
    """Gives what it printed."""
    done = subprocess.run(
        [sys.executable, *map(str, arguments)], capture_output=True, text=True, check=False
    )
    if done.returncode:
        last = (done.stderr.strip().splitlines() or ["it was killed"])[-1]
        raise TDNetError(f"a measuring process failed ({last}); leave that --part out.")
    return done.stdout


def codec_options(settings: CodecSettings) -> dict[str, Any]:
    """Under the names of the commands' flags."""
    return {
        "engine": settings.engine_dir and str(settings.engine_dir),
        "threads": settings.threads,
        "backend": settings.backend,
        "device": named_devices(settings.device),
    }
