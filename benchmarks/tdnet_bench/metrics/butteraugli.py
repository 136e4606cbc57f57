"""Butteraugli's 3-norm, from libjxl's own program. Lower is better, and zero is equal."""

import hashlib
import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

from PIL import Image

from tdnet.errors import TDNetError
from tdnet.images.pixels import Pixels

PROGRAM = "butteraugli_main"
SMALLEST_SIDE = 8
# The program frees and asks again for hundreds of planes. Telling glibc to keep them saves a
# fifth of its time in page faults.
_KEEP_MEMORY = {"MALLOC_MMAP_THRESHOLD_": str(2**30), "MALLOC_TRIM_THRESHOLD_": str(2**30)}


def program_digest() -> str | None:
    """Stands for its version, which it does not print. None if it is not installed."""
    path = shutil.which(PROGRAM)
    return path and hashlib.sha256(Path(path).read_bytes()).hexdigest()[:16]


def butteraugli(original: Pixels, decoded: Pixels) -> float:
    with tempfile.TemporaryDirectory() as folder:
        # A PPM has no colour profile, and is read as sRGB.
        paths = [Path(folder, "original.ppm"), Path(folder, "decoded.ppm")]
        for pixels, path in zip((original, decoded), paths, strict=True):
            Image.fromarray(pixels).save(path)
        done = subprocess.run(
            [PROGRAM, *map(str, paths), "--pnorm", "3"],
            capture_output=True,
            text=True,
            check=False,
            env=os.environ | _KEEP_MEMORY,
        )
    found = re.search(r"^3-norm: (\d+\.?\d*)$", done.stdout, re.MULTILINE)
    if done.returncode or not found:
        last = (done.stderr.strip().splitlines() or ["it printed no 3-norm"])[-1]
        raise TDNetError(f"{PROGRAM} failed ({last}); name the other measures with --measure.")
    return float(found[1])
