"""A torch Dataset of .tdn files. With a GPU backend, each picture is made on the device.

python examples/torch_dataset.py FOLDER
"""

import os
import sys
from pathlib import Path

import torch
from torch.utils.data import DataLoader, Dataset

import tdnet


class TdnFolder(Dataset[torch.Tensor]):
    """Random square crops, as uint8 (3, side, side). Only the tiles under a crop are decoded.

    On a GPU, keep the DataLoader's `num_workers` at 0: CUDA does not survive its fork.
    """

    def __init__(self, folder: Path, side: int, backend: str | None = None) -> None:
        self.paths = sorted(folder.rglob("*.tdn"))
        self.side, self.backend = side, backend
        self._codecs: dict[int, tdnet.Codec] = {}  # by process, so that each worker opens its own

    def __len__(self) -> int:
        return len(self.paths)

    def __getitem__(self, index: int) -> torch.Tensor:
        if os.getpid() not in self._codecs:
            self._codecs[os.getpid()] = tdnet.Codec(backend=self.backend, threads=1)
        data, side = self.paths[index].read_bytes(), self.side
        info = tdnet.info(data)
        if min(info.width, info.height) < side:
            raise ValueError(f"{self.paths[index]} is smaller than a crop of {side} pixels")
        left, top = (int(torch.randint(size - side + 1, ())) for size in (info.width, info.height))
        region = (left, top, left + side, top + side)
        array = self._codecs[os.getpid()].decode_array(data, region=region)
        planes = torch.from_dlpack(array).permute(2, 0, 1)  # no copy
        return planes[:3] if len(planes) >= 3 else planes[:1].expand(3, -1, -1)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_codecs": {}}  # a Codec cannot be sent to a spawned worker


if __name__ == "__main__":
    for batch in DataLoader(TdnFolder(Path(sys.argv[1]), side=64), batch_size=8, shuffle=True):
        print(f"{tuple(batch.shape)} on {batch.device}, mean {batch.float().mean():.1f}")
