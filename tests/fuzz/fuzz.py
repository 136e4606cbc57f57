"""This script fuzzes one of the Python parsers with atheris, which has to be installed first.

    python -m tests.fuzz.fuzz exif FOLDER [libFuzzer's options]

FOLDER gathers the inputs that reach new code, and any that fails.
"""

import sys
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["tdnet"], enable_loader_override=False):
    import tdnet.images.metadata.regions  # noqa: F401 (it would be loaded too late to be watched)
    from tests.fuzz.targets import TARGETS

BOUNDS = ["-max_total_time=600", "-rss_limit_mb=1024", "-malloc_limit_mb=256", "-timeout=20"]


def main(name, folder, *options):
    target, samples = TARGETS[name]
    Path(folder).mkdir(parents=True, exist_ok=True)
    for number, sample in enumerate(samples()):
        Path(folder, f"sample-{number}").write_bytes(sample)
    arguments = [sys.argv[0], folder, f"-artifact_prefix={folder}/failed-", *BOUNDS, *options]
    atheris.Setup(arguments, target)
    atheris.Fuzz()


if __name__ == "__main__":
    main(*sys.argv[1:])
