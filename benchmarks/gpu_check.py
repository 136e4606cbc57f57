"""`make gpu-check`: doctor, the GPU tests and a short benchmark on this machine's card.

All of their output goes into one report, whether or not they pass.
"""

import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from PIL import Image
from skimage import data

ROOT = Path(__file__).parents[1]
REPORT = Path("out/gpu-report.txt")
CARD_FACTS = "--query-gpu=name,compute_cap,driver_version,memory.total,pcie.link.gen.max"


def checks(scratch: Path) -> dict[str, Sequence[object]]:
    pictures, tools = scratch / "pictures", Path(sys.executable).parent
    pictures.mkdir()
    for name in ("astronaut", "chelsea", "coffee"):  # mirrored out to Kodak's size
        picture = np.pad(getattr(data, name)(), ((0, 512), (0, 768), (0, 0)), "symmetric")
        Image.fromarray(picture[:512, :768]).save(pictures / f"{name}.png")
    latency = [tools / "tdnet-bench", "latency", pictures, "--part", "stages", "--part", "steady"]
    return {
        "card": ["nvidia-smi", CARD_FACTS, "--format=csv"],
        "doctor": [tools / "tdnet", "doctor"],
        "tests": [tools / "pytest", "-q", "-m", "gpu", "--tb=short", ROOT / "tests"],
        **{
            f"speed of {name}": [
                *latency,
                "--peer",
                "jpeg",
                "--backend",
                name,
                "-o",
                scratch / name,
            ]
            for name in ("tensorrt", "cuda")
        },
    }


def write_report(commands: dict[str, Sequence[object]], report: Path) -> bool:
    """Returns whether all passed."""
    verdicts, sections = [], []
    for title, command in commands.items():
        print(f"{title} ...", flush=True)
        passed, output = _run(command)
        verdicts.append(passed)
        sections.append(f"== {title}: {'passed' if passed else 'FAILED'}\n{output}")
        report.parent.mkdir(parents=True, exist_ok=True)
        text = "\n".join(sections).replace(f"{Path.home()}/", "~/")  # no user name is sent
        report.write_text(text, encoding="utf-8")
    print(f"{sum(verdicts)} of {len(verdicts)} checks passed; please send us {report}.")
    return all(verdicts)


def _run(command: Sequence[object]) -> tuple[bool, str]:
    try:
        done = subprocess.run(
            list(map(str, command)),
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            errors="replace",
        )
    except OSError as error:
        return False, f"{command[0]}: {error.strerror}\n"
    return done.returncode == 0, done.stdout


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        sys.exit(not write_report(checks(Path(folder)), REPORT))
