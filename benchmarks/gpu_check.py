"""`make gpu-check`: doctor, the GPU tests and a short benchmark on this machine's card.

All of their output goes into one report, whether or not they pass. So does that of the install,
which is why this imports only the standard library.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[1]
REPORT = Path("out/gpu-report.txt")
CARD_FACTS = "--query-gpu=name,compute_cap,driver_version,memory.total,pcie.link.gen.max"
_FIND_A_GPU = """
from tdnet import TDNetError
from tdnet.learned.cuda.device import Device
try:
    print(Device(0).name)
except TDNetError as error:
    raise SystemExit(error)
"""
_MAKE_PICTURES = """
import sys
import numpy as np
from PIL import Image
from skimage import data
for name in ("astronaut", "chelsea", "coffee"):  # mirrored out to Kodak's size
    picture = np.pad(getattr(data, name)(), ((0, 512), (0, 768), (0, 0)), "symmetric")
    Image.fromarray(picture[:512, :768]).save(f"{sys.argv[1]}/{name}.png")
"""


class Check(NamedTuple):
    command: Sequence[object]
    is_needed: bool = False  # by all that follow
    replays: bool = False
    bad_sign: str | None = None  # in the output of a failure that exits with 0


def checks(scratch: Path, extra: str | None = None) -> dict[str, Check]:
    python, tools, pictures = sys.executable, Path(sys.executable).parent, scratch / "pictures"
    pictures.mkdir()
    found = {"card": Check(["nvidia-smi", CARD_FACTS, "--format=csv"])}
    if extra:
        packages = "--editable", f"{ROOT}[{extra},test]", "onnxruntime-gpu[cuda,cudnn]"
        found["install"] = Check([python, "-m", "pip", "install", "-q", *packages], is_needed=True)
    latency = [tools / "tdnet-bench", "latency", pictures, "--part", "stages", "--part", "steady"]
    # One thread cannot parse enough to fill a card.
    latency += ["--peer", "jpeg", "--threads", os.cpu_count() or 1, "--backend"]
    return found | {
        "doctor": Check([tools / "tdnet", "doctor"], bad_sign="no  backend"),
        "a GPU for CUDA": Check([python, "-c", _FIND_A_GPU], is_needed=True),
        "tests": Check([tools / "pytest", "-q", "-m", "gpu", "--tb=short", ROOT / "tests"]),
        "pictures": Check([python, "-c", _MAKE_PICTURES, pictures], is_needed=True),
        "speed of tensorrt": Check([*latency, "tensorrt", "-o", scratch / "a"]),
        "speed of cuda": Check([*latency, "cuda", "-o", scratch / "b"]),
        "speed of cuda with CUDA graphs": Check(
            [*latency, "cuda", "-o", scratch / "c"], replays=True
        ),
    }


def write_report(checks: dict[str, Check], report: Path) -> bool:
    """Returns whether all passed."""
    passes, sections, can_go_on = 0, [], True
    report.parent.mkdir(parents=True, exist_ok=True)
    for title, check in checks.items():
        verdict, output = "not run", ""
        if can_go_on:
            print(f"{title} ...", flush=True)
            passed, output = _run(check)
            verdict, can_go_on = "passed" if passed else "FAILED", passed or not check.is_needed
            passes += passed
            if not passed:
                print("  FAILED:", *output.strip().splitlines()[-1:])
        sections.append(f"== {title}: {verdict}\n{output}")
        text = "\n".join(sections).replace(f"{Path.home()}/", "~/")  # no user name is sent
        report.write_text(text, encoding="utf-8")
    print(f"{passes} of {len(checks)} checks passed; please send us {report}.")
    return passes == len(checks)


def _run(check: Check) -> tuple[bool, str]:
    # With no terminal, tables would be cut to 80 columns.
    settings = {"COLUMNS": "160", "TDNET_CUDA_GRAPHS": str(int(check.replays))}
    try:
        done = subprocess.run(
            list(map(str, check.command)),
            env=os.environ | settings,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            errors="replace",
        )
    except OSError as error:
        return False, f"{check.command[0]}: {error.strerror}\n"
    looks_bad = check.bad_sign is not None and check.bad_sign in done.stdout
    return done.returncode == 0 and not looks_bad, done.stdout


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--install", metavar="EXTRA", help="first install TDNet with this extra")
    extra = parser.parse_args().install
    with tempfile.TemporaryDirectory() as folder:
        sys.exit(not write_report(checks(Path(folder), extra), REPORT))
