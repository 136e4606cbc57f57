"""`make gpu-bundle` gathers what a PyTorch host with no network lacks for gpu_check.py.

docs/gpu.md says what such a host is taken to have.
"""

import argparse
import shutil
import subprocess
import sys
from importlib import import_module
from pathlib import Path

from tdnet_bench.samples import find_samples

WHEELS = (
    "array-api-compat",
    "bjontegaard",
    "cachetools",
    "cuda-core==1.1.*",  # later ones need a later cuda-bindings
    "msgspec",
    "nvidia-ml-py",
    "nvtx==0.2.13",  # later ones are six times as large
    "platformdirs",
    "polygraphy",
    "simplejpeg",
    "typer==0.28.*",
)


def gather(folder: Path, python: str, pictures: Path | None) -> None:
    for part in ("wheels", "pictures"):  # two versions of a wheel would stop the install
        shutil.rmtree(folder / part, ignore_errors=True)
    wheels = folder / "wheels"
    download = ["download", "--quiet", "--no-deps", "--only-binary=:all:", "-d", str(wheels)]
    subprocess.run([python, "-m", "pip", *download, *WHEELS], check=True)
    shutil.copy(_pycuda_wheel(python), wheels)
    for sample in find_samples(pictures) if pictures else ():
        target = (folder / "pictures" / sample.name).with_suffix(".webp")
        target.parent.mkdir(parents=True, exist_ok=True)
        sample.load().save(target, lossless=True)  # a quarter smaller than PNG
    size = sum(file.stat().st_size for file in folder.rglob("*") if file.is_file())
    print(f"wrote {folder}: {size / 1e6:.1f} MB, for the Python of {python}")


def _pycuda_wheel(python: str) -> Path:
    """It is built here, where that costs none of the card's time."""
    build = import_module("tests.standin.build")
    if missing := build.what_is_missing():
        sys.exit(f"cannot build pycuda: {missing}.")

    def make(folder: Path) -> None:
        source = build.pycuda_source(folder.parent, "-O1")
        build.run(python, "-m", "pip", "wheel", "--no-deps", "-w", folder, source)

    version = build.run(python, "-VV")
    (wheel,) = Path(build.built("pycuda-wheel", (build.PYCUDA, version), make)).glob("*.whl")
    return wheel


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--python", required=True, help="one of the host's version, with pip")
    parser.add_argument("--pictures", type=Path, help="a folder of them for the benchmarks")
    given = parser.parse_args()
    found = shutil.which(given.python)
    if not found or subprocess.run([found, "-m", "pip", "-V"], capture_output=True).returncode:
        sys.exit(f"{given.python} does not run pip; set HOST_PYTHON to a Python like the host's.")
    gather(given.folder, found, given.pictures)
