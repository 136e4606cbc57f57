import weakref
from itertools import islice

import numpy as np
import pytest
import torch
from PIL import Image

from tdnet_train.data import batches, crops
from tdnet_train.data import pictures as data
from tdnet_train.data.crops import Cropping, Windows
from tdnet_train.data.pictures import load_rgb
from tests.support import photo

CPU = torch.device("cpu")


def batch(pictures, cropping, seed=0, number=0):
    return next(batches.batches(pictures, cropping, [seed], number, CPU, workers=0))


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
    assert (len(found.training), len(found.held_out), len(found.broken), found.strays) == (
        3,
        1,
        1,
        1,
    )
    assert not set(found.training) & set(found.held_out)
    assert data.load_rgb(tmp_path / "Été 2020/turned.JPG").shape == (70, 40, 3)
    for augment in (False, True):
        assert batch(data.scan(tmp_path, 0), Cropping(64, 60, augment)).shape == (60, 3, 64, 64)


def test_a_batch_depends_only_on_seed_and_step(pictures):
    found, cropping = data.scan(pictures, 0), Cropping(32, 4, True)
    first, second = islice(batches.batches(found, cropping, [1], 6, CPU, workers=0), 2)
    assert not torch.equal(first, second)
    assert torch.equal(second, batch(found, cropping, seed=1, number=7))
    assert not torch.equal(second, batch(found, cropping, seed=2, number=7))


def test_a_set_on_the_device_gives_the_loaders_windows(pictures, monkeypatch):
    monkeypatch.setattr(batches, "_GENERATED_ON_DEVICE", 3)
    arguments = data.scan(pictures, 0), Cropping(128, 40, True), [0]  # windows pass the edges
    resident, loaded = (
        batches.ResidentWindows(*arguments, CPU)[5],
        batches.LoadedWindows(*arguments)[5],
    )
    assert 0 < loaded.generated.sum() < 10
    assert torch.equal(resident.span, loaded.span)
    assert torch.equal(resident.pixels[~loaded.generated], loaded.pixels[~loaded.generated])


@pytest.mark.parametrize("span", [20, 64, 111])
def test_crops_are_resized_as_by_pillow(span, monkeypatch):
    monkeypatch.setattr(crops.Cropping, "_uniform", lambda _, rows, __: torch.ones(rows, 1))
    window = photo(128, 128) // 2 + 64  # Pillow clips between its two passes
    windows = Windows(torch.from_numpy(window)[None], torch.tensor([span]), torch.tensor([False]))
    found = Cropping(64, 1, True).crops(windows, torch.Generator())
    expected = Image.fromarray(window[:span, :span]).resize((64, 64), Image.Resampling.LANCZOS)
    assert (found - data.to_tensor([np.asarray(expected)])).abs().max() <= 1.01 / 255


def test_the_cache_of_pictures_is_bounded(pictures, monkeypatch):
    monkeypatch.setattr(batches, "CACHE_BYTES", 250_000)
    held = []

    def load(path):
        picture = load_rgb(path)
        held.append(weakref.ref(picture))
        return picture

    monkeypatch.setattr(batches, "load_rgb", load)
    windows = batches.LoadedWindows(data.scan(pictures, 0), Cropping(32, 30, False), [0])
    assert len(windows[0].pixels) == 30
    assert sum(picture() is not None for picture in held) == 2  # of 115,200 bytes each


def test_plain_crops_are_flipped_both_ways(tmp_path):
    Image.fromarray(photo(16, 16)).save(tmp_path / "a.png")
    flipped = batch(data.scan(tmp_path, 0), Cropping(16, 40, False))
    found = {(crop * 255).round().byte().permute(1, 2, 0).numpy().tobytes() for crop in flipped}
    assert found == {np.flip(photo(16, 16), axes).tobytes() for axes in ((), 0, 1, (0, 1))}
