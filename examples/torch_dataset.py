"""Random crops of a folder of .tdn files are decoded a batch at a time, on the CPU or a GPU.

python examples/torch_dataset.py FOLDER
"""

import sys
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import torch
from torch.utils.data import DataLoader, Dataset
from torch.utils.dlpack import from_dlpack

import tdnet

Crop = tuple[bytes, tuple[int, int, int, int]]  # a file, and a region of its picture


class RandomSquares(Dataset[Crop]):
    """It decodes nothing. A square's side is at least half of its picture's shorter one."""

    def __init__(self, folder: Path) -> None:
        self.paths = sorted(folder.rglob("*.tdn"))

    def __len__(self) -> int:
        return len(self.paths)

    def __getitem__(self, index: int) -> Crop:
        data = self.paths[index].read_bytes()
        info = tdnet.info(data)
        shorter = min(info.width, info.height)
        side = int(torch.randint((shorter + 1) // 2, shorter + 1, ()))
        left, top = (int(torch.randint(size - side + 1, ())) for size in (info.width, info.height))
        return data, (left, top, left + side, top + side)


def decoded(codec: tdnet.Codec, side: int, crops: Sequence[Crop]) -> torch.Tensor:
    """The result is uint8 (crops, 3, side, side). Only the tiles near a crop are decoded."""
    files, regions = zip(*crops, strict=True)
    pixels = codec.decode_batch(files, regions, size=(side, side))
    return from_dlpack(pixels).permute(0, 3, 1, 2)  # no copy


def batches(
    folder: Path, codec: tdnet.Codec, side: int = 224, batch_size: int = 256, workers: int = 2
) -> Iterator[torch.Tensor]:
    """On the CPU the workers decode. CUDA does not survive their fork, so there they only read."""
    decode, on_cpu = partial(decoded, codec, side), codec.backend == "cpu"
    loader = DataLoader(
        RandomSquares(folder),
        batch_size,
        shuffle=True,
        num_workers=workers,
        collate_fn=decode if on_cpu else list,
    )
    return iter(loader) if on_cpu else map(decode, loader)


if __name__ == "__main__":
    with tdnet.Codec(threads=1) as codec:
        for batch in batches(Path(sys.argv[1]), codec):
            print(f"{tuple(batch.shape)} on {batch.device}, mean {batch.float().mean():.1f}")
