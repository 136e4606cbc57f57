"""Train on a PyTorch host that has a GPU and no network. docs/gpu.md says what else it must have.

    python benchmarks/gpu_train.py pack DATA       on a machine with the network
    python benchmarks/gpu_train.py run OPTIONS     on the host; the options are tdnet-train's

The bundle is in parts, for a host that takes only so much at a time.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
BUNDLE, WORK = ROOT / "train-bundle", ROOT / "build" / "train"
WHEELS = (
    "absl-py",
    "array-api-compat",
    "cachetools",
    "msgspec",
    "platformdirs",
    "simplejpeg",
    "tensorboard",
    "typer==0.28.*",
)
_TOOLS = BUNDLE / "part-1" / "tools"


def pack(data: Path, python_version: str, megabytes: float) -> None:
    import torch

    from tdnet.support.files import walk_files
    from tdnet_train.measures.texture import VGG, TextureMeasure

    files = walk_files(data)
    TextureMeasure.load(None, torch.device("cpu"))  # which fetches the weights if need be
    shutil.rmtree(BUNDLE, ignore_errors=True)
    _pip(
        "download", "--only-binary=:all:", "--python-version", python_version, "-d", _TOOLS, *WHEELS
    )
    shutil.copy(VGG.kept, _TOOLS / "vgg.safetensors")
    part, filled, names = 1, sum(file.stat().st_size for file in _TOOLS.iterdir()), []
    for file in files:
        if filled + file.stat().st_size > megabytes * 1e6:
            part, filled = part + 1, 0
        filled += file.stat().st_size
        names.append((f"part-{part}", str(file.relative_to(data))))
        _place(BUNDLE / names[-1][0] / "pictures" / names[-1][1]).write_bytes(file.read_bytes())
    (_TOOLS / "pictures.json").write_text(json.dumps(names))
    print(f"wrote {BUNDLE}, in {part} parts")


def run(minutes: float | None, options: list[str]) -> None:
    """The minutes cover the install too. It is made once, and again when `WORK` is deleted."""
    started, site, pictures = time.monotonic(), WORK / "site", WORK / "pictures"
    if not _TOOLS.is_dir():
        sys.exit(f"{_TOOLS.parent} is missing; make it with `pack`, and bring it here.")
    shutil.rmtree(pictures, ignore_errors=True)
    for part, name in json.loads((_TOOLS / "pictures.json").read_text()):
        if not (source := BUNDLE / part / "pictures" / name).exists():
            sys.exit(f"{source} is missing; bring all of {BUNDLE / part} here.")
        _place(pictures / name).symlink_to(source)  # under its own name, which picks the held-out
    if not site.exists():
        wheels = sorted(_TOOLS.glob("*.whl"))
        _pip("install", "--no-index", "--no-build-isolation", "--target", site, ROOT, *wheels)
    if minutes:
        options += ["--minutes", str(max(minutes - (time.monotonic() - started) / 60, 0.001))]
    # The checkout's training code comes first, so that a change in it needs no new install.
    paths = [str(ROOT / "train"), str(site), *filter(None, [os.environ.get("PYTHONPATH")])]
    command = [sys.executable, str(site / "bin" / "tdnet-train"), str(pictures)]
    command += ["--device", "cuda", "--vgg", str(_TOOLS / "vgg.safetensors"), *options]
    os.execve(sys.executable, command, os.environ | {"PYTHONPATH": os.pathsep.join(paths)})


def _place(path: Path) -> Path:
    path.parent.mkdir(parents=True, exist_ok=True)
    return path


def _pip(action: str, *arguments: object) -> None:
    command = [sys.executable, "-m", "pip", action, "--quiet", "--no-deps", *map(str, arguments)]
    if subprocess.run(command).returncode:
        sys.exit(f"pip {action} failed; its reason is above.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    actions = parser.add_subparsers(dest="action", required=True)
    packing = actions.add_parser("pack")
    packing.add_argument("data", type=Path)
    packing.add_argument("--python-version", default="3.12", help="the host's; default: 3.12")
    packing.add_argument("--megabytes", type=float, default=22, help="of a part; default: 22")
    actions.add_parser("run", allow_abbrev=False).add_argument("--minutes", type=float)
    given, rest = parser.parse_known_args()
    if given.action == "run":
        run(given.minutes, rest)
    else:
        pack(parser.parse_args().data, given.python_version, given.megabytes)
