import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader

from examples.torch_dataset import TdnFolder
from tests.support import levels_apart, photo


@pytest.mark.parametrize(
    ("backend", "workers"), [("cpu", 0), ("cpu", 1), pytest.param("cuda", 0, marks=pytest.mark.gpu)]
)
def test_the_torch_dataset_gives_batches_of_decoded_pictures(codec, tmp_path, backend, workers):
    if backend == "cuda" and not torch.cuda.is_available():
        pytest.skip("needs a build of torch for CUDA")
    square = photo(48, 48)
    files = [codec.encode(each) for each in (square, square[..., 0], square[..., [0, 1, 2, 0]])]
    for index, data in enumerate(files):
        (tmp_path / f"{index}.tdn").write_bytes(data)
    (batch,) = DataLoader(TdnFolder(tmp_path, 48, backend), batch_size=3, num_workers=workers)
    expected = np.stack([codec.decode(data).convert("RGB") for data in files])
    assert batch.device.type == backend
    assert levels_apart(batch.cpu().permute(0, 2, 3, 1).numpy(), expected) <= (backend != "cpu")
    assert TdnFolder(tmp_path, 20, backend)[0].shape == (3, 20, 20)
