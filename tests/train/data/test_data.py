import weakref

import numpy as np
import torch
from PIL import Image

from tdnet_train.data import pictures as data
from tdnet_train.data.pictures import load_rgb
from tests.support import photo


def test_a_folder_as_people_keep_it(tmp_path):
    image, exif = Image.fromarray(photo(40, 70)), Image.Exif()
    exif[0x0112] = 6
    (tmp_path / "Été 2020/raw").mkdir(parents=True)
    image.save(tmp_path / "Été 2020/turned.JPG", exif=exif)
    image.convert("CMYK").save(tmp_path / "Été 2020/raw/press.tif")
    image.convert("P").save(tmp_path / "写真.gif")
    image.convert("LA").resize((1, 1)).save(tmp_path / "dot.png")
    (tmp_path / "cut.jpg").write_bytes((tmp_path / "Été 2020/turned.JPG").read_bytes()[:900])
    (tmp_path / "Thumbs.db").touch()
    (tmp_path / "loop").symlink_to(tmp_path)
    found = data.scan(tmp_path, 0.25)
    assert (len(found.training), len(found.held_out), found.broken, found.strays) == (3, 1, 1, 1)
    assert not set(found.training) & set(found.held_out)
    assert data.load_rgb(tmp_path / "Été 2020/turned.JPG").shape == (70, 40, 3)
    for augment in (False, True):
        batch = data.Batches(found.training + found.held_out, 64, 60, augment, [0])[0]
        assert batch.shape == (60, 3, 64, 64)


def test_a_batch_depends_only_on_seed_and_step(pictures):
    def batches(seed):
        return data.Batches(sorted(pictures.iterdir()), 32, 4, True, [seed])

    used = batches(1)
    assert not torch.equal(used[0], used[1])
    assert torch.equal(used[7], batches(1)[7])
    assert not torch.equal(used[7], batches(2)[7])


def test_the_cache_of_pictures_is_bounded(pictures, monkeypatch):
    monkeypatch.setattr(data, "CACHE_BYTES", 250_000)
    held = []

    def load(path):
        picture = load_rgb(path)
        held.append(weakref.ref(picture))
        return picture

    monkeypatch.setattr(data, "load_rgb", load)
    batches = data.Batches(sorted(pictures.iterdir()), 32, 30, False, [0])
    assert batches[0].shape[0] == 30
    assert sum(picture() is not None for picture in held) == 2  # of 115,200 bytes each


def test_plain_crops_are_flipped_both_ways(tmp_path):
    Image.fromarray(photo(16, 16)).save(tmp_path / "a.png")
    batch = data.Batches([tmp_path / "a.png"], 16, 40, False, [0])[0]
    found = {(crop * 255).round().byte().permute(1, 2, 0).numpy().tobytes() for crop in batch}
    assert found == {np.flip(photo(16, 16), axes).tobytes() for axes in ((), 0, 1, (0, 1))}
