"""This script checks TDNet on this machine's GPU, and writes report.json and report.txt.

It goes on after a failure. Since it can install TDNet first, it needs only the standard library.
"""

import argparse
import sys
import tempfile
from pathlib import Path

from on_card.checks import Visit
from on_card.running import Runner


def main() -> bool:
    parser = argparse.ArgumentParser(description=__doc__)
    add, source = parser.add_argument, parser.add_mutually_exclusive_group().add_argument
    add("-o", "--output", type=Path, default=Path("out/gpu"), metavar="DIR")
    source("--bundle", type=Path, metavar="DIR", help="first install from `make gpu-bundle`'s DIR")
    source("--install", metavar="EXTRA", help="first install from the network, with this extra")
    add("--pictures", type=Path, metavar="DIR", help="default: the bundle's, or scikit-image's")
    add("--tuning", action="store_true", help="measure for tuning, in place of the checks")
    add("--only", action="append", metavar="WORD", help="the checks with it in their names")
    add("--minutes", type=float, default=5, help="for everything; default: 5")
    add("--brief", action="store_true", help="small benchmarks, which only show that they run")
    given = parser.parse_args()
    for folder in filter(None, (given.bundle and given.bundle / "wheels", given.pictures)):
        if not folder.is_dir():
            parser.error(f"{folder} is not a folder; see docs/gpu.md.")
    runner = Runner(given.output, 60 * given.minutes, given.only or ())
    with tempfile.TemporaryDirectory() as scratch:
        visit = Visit(runner, Path(scratch), given.brief)
        visit.arrive(given.bundle, given.install, given.pictures)
        (visit.tune if given.tuning else visit.check)()
    return runner.finish()


if __name__ == "__main__":
    sys.exit(not main())
