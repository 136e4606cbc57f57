"""This script times HOOI and the quantizer, as our kernels and in torch.

python -m on_card.layer JSON PICTURES
"""

import json
import sys
import time
from collections import defaultdict
from pathlib import Path
from statistics import median

import numpy as np
import torch

from on_card.checks import CHECKPOINTS
from on_card.round_trip import GROUP
from tdnet import Codec
from tdnet.bitstream.container import unpack
from tdnet.bitstream.tiling import STRIDE, tiles_touching
from tdnet.images.pixels import Pixels
from tdnet.learned.choice import with_checkpoint
from tdnet.learned.cuda.device import Device
from tdnet.support import timing
from tdnet_bench.samples import find_samples
from tdnet_export import torch_runner
from tdnet_export.folder import export_folder
from tdnet_export.graphs import Graph
from tdnet_kernels.tucker import layer
from tdnet_train.checkpoint import load_checkpoint

_TURNS = 7  # the first warms up


def main(findings: Path, pictures: Path) -> None:
    picture = np.array(find_samples(pictures)[0].load())
    found = {
        checkpoint.name: race(picture, checkpoint, engine_of(checkpoint, pictures))
        for checkpoint in CHECKPOINTS
    }
    findings.write_text(json.dumps(found))
    line = "{}: {kernels ms:.2f} ms, and {torch ms:.2f} in torch"
    print("; ".join(line.format(name, **times) for name, times in found.items()))


def engine_of(checkpoint: Path, pictures: Path) -> Path:
    """It is the round trip's, if that has been made."""
    engine = pictures.with_name(checkpoint.stem) / "engine"
    if not engine.exists():
        export_folder(load_checkpoint(checkpoint)[0], engine, "fp32", force=False)
    return engine


def race(picture: Pixels, checkpoint: Path, engine: Path) -> dict[str, float]:
    """Both start from the latent on the card, and end with the symbols there."""
    place = torch_runner.place_of(Device(0))
    with Codec(engine, backend=with_checkpoint("torch", checkpoint)) as codec:
        model = codec.models.default
        header = unpack(codec.encode(picture, group=GROUP), codec.limits).header
        truncation = model.truncation(header.group, for_encoding=True)
        grid = header.grid
        margins = (0, grid.height * STRIDE - header.height), (0, grid.width * STRIDE - header.width)
        pixels = torch.from_numpy(np.pad(picture, (*margins, (0, 0)), "edge")).to(place)
        network = torch_runner.deployed(load_checkpoint(checkpoint)[0].network, "fp32", place)
        latent = Graph(network, "encoder")(pixels[None], torch.tensor([header.step], device=place))
        by_shape = defaultdict(list)  # torch at its best takes tiles of one shape as a batch
        for tile in tiles_touching(grid, grid):
            by_shape[tile.height, tile.width].append(latent[0][tile.within(grid)])
        batches = [torch.stack(tiles) for tiles in by_shape.values()]
        ours, theirs = [], []
        for _ in range(_TURNS):
            with timing.recording() as stages:
                codec.encode(picture, group=GROUP)
            ours.append(stages["tucker"] + stages["quantizer"])
            torch.cuda.synchronize(place)
            start = time.perf_counter()
            for batch in batches:
                layer.quantize(layer.decompose(batch, truncation), truncation)
            torch.cuda.synchronize(place)
            theirs.append(1000 * (time.perf_counter() - start))
    return {"kernels ms": median(ours[1:]), "torch ms": median(theirs[1:])}


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
