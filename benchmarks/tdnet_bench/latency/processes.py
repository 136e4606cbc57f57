"""Starting the processes that are measured."""

import os
import subprocess
import sys
from pathlib import Path
from typing import Any

from tdnet.default_codec import CodecSettings
from tdnet.errors import TDNetError
from tdnet.learned.devices import named_devices


def run_python(*arguments: object, bytecode: Path | None = None) -> str:
    """Gives what it printed.

    pip compiles what it installs, but not an editable checkout. Where Python is told to write no
    bytecode, only our side would be compiled at every start, so all of it goes to `bytecode`.
    """
    environment = dict(os.environ)
    if bytecode and environment.pop("PYTHONDONTWRITEBYTECODE", None):
        environment["PYTHONPYCACHEPREFIX"] = str(bytecode)
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, check=False, env=environment)
    if done.returncode:
        last = (done.stderr.strip().splitlines() or ["it was killed"])[-1]
        raise TDNetError(f"a measuring process failed ({last}); leave that --part out.")
    return done.stdout


def codec_flags(settings: CodecSettings) -> list[str]:
    return [
        f"--{name}={','.join(map(str, value)) if isinstance(value, tuple) else value}"
        for name, value in codec_options(settings).items()
        if value is not None
    ]


def codec_options(settings: CodecSettings) -> dict[str, Any]:
    """Under the names of the commands' flags."""
    return {
        "engine": settings.engine_dir and str(settings.engine_dir),
        "threads": settings.threads,
        "backend": settings.backend,
        "device": named_devices(settings.device),
    }
