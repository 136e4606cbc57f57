"""This writes the files that a release must open for good: python -m tests.frozen.freeze FOLDER

Run it once for each release, into a new folder beside this file, after adding a case for each new
feature of the format. Never change or remove a folder that has been released.
"""

import hashlib
import io
import json
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import tifffile
from PIL import Image, ImageCms

import tdnet
from tdnet.bitstream.container import Part, unpack
from tdnet.bitstream.tiling import latent_grid, tiles_touching
from tdnet.images.colour import icc, spaces
from tdnet.model.steps import log_step_of
from tdnet_train.data.generated import generated_picture
from tests import support
from tests.runtime.deep.support import as_png
from tests.runtime.images.support import dataset, saved, xmp_with
from tests.support import command_line

BINARY_KEYS = ("icc_profile", "exif", "xmp", "extended_xmp", "comment")
OTHER_KEYS = ("dpi", "photoshop", "Title")
MODES = ("1", "P", "PA", "La", "RGBa", "YCbCr", "HSV", "LAB", "CMYK", "RGBX")
_TINY_PAPER = ("--arch", "paper", "--layer", "paper", "--width", 0.05, "--crop", 48)
TINY_RUNS = {
    "paper": (*_TINY_PAPER, "--lr", 3e-3),
    "paper-with-rate": (*_TINY_PAPER, "--loss", "mse+rate"),
    "light": ("--arch", "light", "--width", 0.05, "--crop", 64),
}
# A light one takes 5 MB at any width, so add it only when its layout differs from version 2's.
FINISHED_RUNS = ("paper",)
# There is one for each optimiser. SOAP's state for a light network takes 9 MB at any width.
STOPPED_RUNS = ("paper", "paper-with-rate")


def drawing(side, seed=0):
    """Text and shapes lie over ripples, so that every kind of channel has something to code."""
    y, x = np.mgrid[:side, :side] / side
    ripples = np.dstack([np.sin(turns * (x * x + y)) for turns in (9, 14, 23)])
    picture = 0.6 * generated_picture(side, np.random.default_rng(seed)) + 50 + 45 * ripples
    return picture.astype(np.uint8)


def symbols_digest(tiles):
    return hashlib.sha256(b"".join(tile.astype("<i2").tobytes() for tile in tiles)).hexdigest()


def parsed_tiles(codec, data):
    container = unpack(data, tdnet.Limits())
    header = container.header.learned()
    grid = latent_grid(header.width, header.height, header.block)
    model = codec.models.for_decoding(header.model_id)
    log_step, truncation = log_step_of(header.step_code), model.truncation(header.group)
    return [
        model.coder.decode(stream, (tile.height, tile.width), log_step, truncation)
        for tile, stream in zip(tiles_touching(grid, grid), container.tiles, strict=True)
    ]


def parsed_symbols(codec, data):
    return [code.symbols for code in parsed_tiles(codec, data)]


def metadata_of(image):
    info = image.info
    found = {key: info[key].hex() for key in BINARY_KEYS if key in info}
    return found | {key: str(info[key]) for key in OTHER_KEYS if key in info}


def with_metadata(picture):
    image, tags = Image.fromarray(picture), Image.Exif()
    tags[270] = "a generated drawing"
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    extension = xmp_with('dc:format="drawing"')
    xmp = xmp_with(f'xmpNote:HasExtendedXMP="{hashlib.md5(extension).hexdigest().upper()}"')
    image.info.update(icc_profile=profile, exif=tags.tobytes(), xmp=xmp, extended_xmp=extension)
    image.info.update(dpi=(300, 150), comment=b"ripples", Title="Ripples")
    image.info["photoshop"] = {0x0404: dataset(116, b"no rights reserved")}
    return image


def in_mode(mode):
    values = np.random.default_rng(0).bytes(len(Image.new(mode, (8, 6)).tobytes()))
    image = Image.frombytes(mode, (8, 6), values)
    if mode.startswith("P"):
        image.putpalette(np.random.default_rng(1).bytes(768))
    return image


def shipped_model_cases():
    small = drawing(61)[:43]
    ramp = np.broadcast_to(4 * np.arange(61, dtype=np.uint8), small.shape[:2])
    random = np.random.default_rng(0)
    noise = 255 * random.integers(2, size=(32, 32, 3), dtype=np.uint8)
    drips = np.cumsum(random.random(small.shape[:2]) < 0.1, axis=0, dtype=np.uint8)
    # Rows and columns that nearly repeat give the factors slopes.
    weave = np.tile(np.kron(noise[:2, :6, :1], np.ones((4, 4, 3), np.uint8)), (8, 4, 1))
    weave = (0.9 * weave + 0.1 * drawing(96)[:64]).astype(np.uint8)
    return {f"group-{number}": (small, {"group": number}) for number in range(1, 7)} | {
        "quality-10": (small, {"quality": 10}),
        "quality-100": (small[:24, :32], {"quality": 100}),
        "flat": (np.full((1, 1, 3), 128, np.uint8), {"quality": 0}),
        "noise": (noise, {"quality": 100}),
        "slopes": (weave, {"group": 6}),
        "stretched": (np.tile(255 * np.eye(2, dtype=np.uint8), (8, 12)), {"group": 6}),
        "tiles": (drawing(330, 1), {"quality": 5}),
        "tiles-group": (drawing(330, 2)[:20], {"group": 2}),
        "grey": (small[..., 0], {"quality": 60}),
        "alpha": (np.dstack([small, ramp]), {"quality": 60}),
        "alpha-columns": (np.dstack([small, drips]), {"quality": 10}),
        "grey-alpha": (np.dstack([small[..., 0], small[..., 1] > 128]), {"group": 3}),
        "metadata": (with_metadata(small), {"quality": 60}),
    }


def tiny_training(data, name):
    """It fills the folder `data` with pictures, and gives the command that trains on them."""
    data.mkdir()
    for seed in range(4):
        Image.fromarray(drawing(96, seed)).save(data / f"{seed}.png")
    sizes = ("--steps", 40, "--validate-every", 30, "--batch", 2)
    return "tdnet-train", data, *TINY_RUNS[name], *sizes


def store_stopped_run(folder, name):
    with tempfile.TemporaryDirectory() as work:
        last = Path(work, "run", "last.pt")
        train = command_line(*tiny_training(Path(work, "data"), name), "-o", last.parent)
        with subprocess.Popen(train) as stopped:
            while stopped.poll() is None and not last.exists():
                time.sleep(0.005)
            stopped.terminate()
        shutil.copy(last, folder / f"{name}-stopped.pt")


def store_model(folder, name):
    """It stores the checkpoint that a run ends with, and that one's engine folder."""
    checkpoint = folder / f"{name}.pt"
    with tempfile.TemporaryDirectory() as work:
        train = command_line(*tiny_training(Path(work, "data"), name), "-o", Path(work, "run"))
        subprocess.run(train, check=True)
        shutil.copy(Path(work, "run", "best.pt"), checkpoint)
    export = ("--ckpt", checkpoint, "-o", folder / name, "--no-tensorrt")
    subprocess.run(command_line("tdnet-export", *export), check=True)


def beyond_8_bits(codec, data):
    """The result is a deep picture's own values, the levels of a gain map, or None."""
    container = unpack(data, codec.limits)
    if Part.GAIN_MAP in container.parts:
        return np.asarray(codec.gain_map(container).levels)
    return codec.decode_array(data, full_depth=True) if Part.DEPTH in container.parts else None


def store(folder, cases_by_engine):
    index = {}
    for engine, cases in cases_by_engine.items():
        with tdnet.Codec(engine and folder / engine, backend="cpu") as codec:
            for name, (picture, target) in cases.items():
                data = codec.encode(picture, **target)
                decoded = codec.decode(data)
                (folder / f"{name}.tdn").write_bytes(data)
                stored = Image.fromarray(np.asarray(decoded))  # PNG lacks most other modes
                stored.save(folder / f"{name}.png", optimize=True)
                if (values := beyond_8_bits(codec, data)) is not None:
                    np.save(folder / f"{name}.npy", values)
                index[name] = {
                    "engine": engine,
                    "symbols": symbols_digest(parsed_symbols(codec, data)),
                    "metadata": metadata_of(decoded),
                }
                if decoded.mode != stored.mode:
                    index[name] |= {"mode": decoded.mode, "palette": decoded.getpalette()}
    (folder / "index.json").write_text(json.dumps(index, indent=1) + "\n")


def version_2_cases(grainy):
    """Each is named for the feature that it must have; test_frozen.py checks that it does."""
    lettering = support.drawing(43, 61)
    mixed = support.drawing(96, 200)
    mixed[16:80, 104:184] = grainy_drawing(80)[:64]
    modes = {f"mode-{n}": (in_mode(mode), {"lossless": True}) for n, mode in enumerate(MODES)}
    return modes | {
        "exact": (lettering, {}),
        "window": (mixed, {"quality": 30}),
        "blended": (support.on_a_gradient(64, 200), {}),
        "exact-alpha": (np.dstack([lettering, 255 - lettering[..., 0]]), {"lossless": True}),
        "webp-alpha": (
            np.dstack([grainy, np.tile(grainy[:11, :16, 0], (4, 4))[:43, :61]]),
            {"quality": 10},
        ),
        "lossy-alpha": (np.dstack([grainy, grainy[..., 1]]), {"quality": 10, "alpha_quality": 30}),
        "palette": (Image.fromarray(grainy).quantize(9), {"lossless": True}),
        "psnr": (grainy, {"tune": "psnr", "quality": 50}),
    }


def version_3_cases(grainy):
    """Gain maps came with them, though a file that has one may be of version 2."""
    shares = grainy[:20, :28] / 255
    levels = np.rint(60000 * shares).astype("u2")
    floats = np.dstack([50 * shares**6, 0.1 + shares[..., 0] / 2]).astype("f4")
    floats[3, 4:9, 1], floats[15, 20, :3] = np.nan, np.inf
    heights = np.rint(900 * shares[..., 0] + 1).astype("i2")
    heights[5:9], heights[15, 15] = 0, 30000
    masked = np.dstack([levels, 65535 * (shares[..., 0] > 0.4)]).astype("u2")
    linear = icc.build("Linear", spaces.ADOBE_PRIMARIES, spaces.Curve(1.0))
    hdrgm = 'xmlns:hdrgm="http://ns.adobe.com/hdr-gain-map/1.0/" hdrgm:Version="1.0"'
    gains = xmp_with(f'{hdrgm} hdrgm:GainMapMax="2" hdrgm:HDRCapacityMax="2"')
    base = Image.fromarray(grainy)

    def as_tiff(values, **tags):
        tifffile.imwrite(file := io.BytesIO(), values, **tags)
        return file.getvalue()

    return {
        "floats": (floats, {}),
        "gaps": (as_tiff(heights, extratags=[(42113, "s", 0, "0")]), {}),
        "deep-psnr": (levels[..., 0], {"tune": "psnr"}),
        "pq": (as_png(levels, (b"cICP", bytes([9, 16, 0, 1])), (b"cLLI", bytes(range(8)))), {}),
        "hlg": (as_png(masked, (b"cICP", bytes([9, 18, 0, 1]))), {}),
        "linear": (as_tiff(floats[5:15, :, :3].astype("f2"), iccprofile=linear), {}),
        "deep-lossy-alpha": (shares[..., :2].astype("f2"), {"alpha_quality": 30}),
        "deep-exact": (support.drawing(43, 61) * np.uint16(257), {}),
        "gain-map": (saved(base, "JPEG") + saved(base.reduce(2), "JPEG", xmp=gains), {}),
    }


def grainy_drawing(side):
    grain = np.random.default_rng(0).normal(0, 2, (side, side, 3))  # keeps it from the exact layer
    return (drawing(side) + grain).clip(0, 255).astype(np.uint8)


def freeze(folder):
    folder.mkdir()
    grainy = grainy_drawing(61)[:43]
    for name in STOPPED_RUNS:
        store_stopped_run(folder, name)
    cases = {None: shipped_model_cases() | version_2_cases(grainy) | version_3_cases(grainy)}
    cases[None] |= {f"quality-{quality}": (grainy, {"quality": quality}) for quality in (10, 90)}
    for network in FINISHED_RUNS:
        store_model(folder, network)
        cases[network] = {
            f"{network}-1": (grainy, {"group": 1}),
            f"{network}-6": (grainy, {"group": 6}),
            f"{network}-tiles": (drawing(330, 2)[:20], {"group": 3}),
            f"{network}-full-rank": (grainy, {"quality": 50}),
        }
    store(folder, cases)


if __name__ == "__main__":
    freeze(Path(sys.argv[1]))
