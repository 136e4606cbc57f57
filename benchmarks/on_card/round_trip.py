"""This script runs tdnet-export, and tdnet-run with each GPU backend that is here.

Each backend's file must decode on the CPU within one level, and the CPU's file on that backend.

python -m on_card.round_trip JSON PICTURES CHECKPOINT
"""

import json
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from on_card.checks import GPU_BACKENDS
from on_card.running import NO_RUNNER
from tdnet import Codec
from tdnet.learned.choice import with_checkpoint
from tdnet_bench.samples import find_samples

GROUP = 3
_PSNR_BOUND = 0.2  # dB between two backends that encode one picture


def main(findings: Path, pictures: Path, checkpoint: Path) -> None:
    folder = pictures.with_name(checkpoint.stem)
    folder.mkdir()
    find_samples(pictures)[0].load().save(folder / "img.png")
    _command(folder, "tdnet-export", "--ckpt", checkpoint)
    on_cpu, found = _tdnet_run(folder, "cpu"), {}
    for backend in GPU_BACKENDS:
        given = checkpoint if backend == "torch" else None
        try:
            result = _tdnet_run(folder, backend, given)
        except SystemExit as failure:
            if not (missing := NO_RUNNER.search(str(failure))):
                raise
            print(f"SKIPPED [1] {backend}: {missing[0]}")
            continue
        apart = {
            "levels apart on the CPU": _levels_apart(folder, result, "cpu"),
            "levels apart from the CPU": _levels_apart(
                folder, on_cpu, with_checkpoint(backend, given)
            ),
        }
        if max(apart.values()) > 1 or abs(result["psnr"] - on_cpu["psnr"]) > _PSNR_BOUND:
            sys.exit(
                f"{backend} and the CPU differ: {apart}, {result['psnr']}, {on_cpu['psnr']} dB"
            )
        figures = {name: result[name] for name in ("bpp", "psnr", "milliseconds")}
        found[backend] = {"networks": result["networks"]} | figures | apart
    if not found:
        sys.exit("no library here can run the networks on the GPU")
    findings.write_text(json.dumps(found))
    print(
        ", ".join("{networks}: {bpp:.4f} bpp, {psnr:.2f} dB".format(**it) for it in found.values())
    )


def _tdnet_run(folder: Path, backend: str, checkpoint: Path | None = None) -> Any:
    options = ["--backend", backend, *(["--ckpt", checkpoint] if checkpoint else [])]
    command = ["tdnet-run", "engine/", "img.png", "--group", GROUP, "-o", backend, "--json"]
    return json.loads(_command(folder, *command, *options))


def _levels_apart(folder: Path, result: dict[str, Any], backend: str | None) -> int:
    """It compares what tdnet-run made of its file with what this backend does."""
    with Codec(folder / "engine", backend=backend) as codec:
        decoded = np.asarray(codec.decode((folder / result["file"]).read_bytes()), np.int16)
    return int(np.abs(decoded - np.asarray(Image.open(folder / result["decoded"]))).max())


def _command(folder: Path, *command: object) -> str:
    print("$", *command)
    done = subprocess.run(list(map(str, command)), cwd=folder, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr.strip() or f"{command[0]} ended with {done.returncode}")
    print(done.stderr, done.stdout, sep="", end="")
    return done.stdout


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
