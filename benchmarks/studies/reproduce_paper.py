"""This runs the paper's experiments, from training to the tables and the plot of docs/paper.md.

Everything that is finished stays in the work folder, so the same command resumes a stopped study.
"""

import argparse
import json
import sys
from pathlib import Path
from typing import Any

from reproduction import measure, plot, runs
from tdnet.errors import TDNetError
from tdnet.support.files import write_atomically


def write_json(path: Path, content: object) -> None:
    write_atomically(path, f"{json.dumps(content, indent=1)}\n".encode())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("train", type=Path, help="a folder of photographs to train on")
    parser.add_argument("kodak", type=Path, help="the folder on which everything is measured")
    parser.add_argument("mcmaster", type=Path, help="a second folder, for the six groups alone")
    parser.add_argument("--work", type=Path, default=Path("run/paper"), help="for runs and engines")
    parser.add_argument("--out", type=Path, default=Path("out/paper"), help="for the results")
    parser.add_argument(
        "--size",
        choices=runs.PLANS,
        default="small",
        help="small takes about six hours of one core; paper takes weeks of a GPU",
    )
    parser.add_argument("--checkpoint", type=Path, help="an all-in-one network that is trained")
    asked = parser.parse_args()

    study = runs.Study(asked.train, asked.work, runs.PLANS[asked.size])
    asked.out.mkdir(parents=True, exist_ok=True)
    if not asked.checkpoint:
        write_json(asked.out / "widths.json", study.width_trials())
    networks = study.networks(asked.checkpoint or study.all_in_one())
    result: dict[str, Any] = {"size": asked.size}
    result |= measure.measure_networks(networks, asked.kodak, asked.mcmaster, asked.work)
    write_json(asked.out / "study.json", result)
    write_atomically(asked.out / "study.png", plot.curves_png(result))


if __name__ == "__main__":
    try:
        main()
    except TDNetError as error:
        sys.exit(str(error))
