"""Pictures that lossless WebP codes in fewer bytes than their look suggests."""

import io

import numpy as np
from PIL import Image, ImageFilter

NEAREST = Image.Resampling.NEAREST


def awkward_pictures(photo, random):
    """By name. `photo` is RGB, and each is made from it, with its shape."""
    height, width, _ = photo.shape
    image, (rows, columns) = Image.fromarray(photo), np.indices((height, width))

    def tiled(part):
        return np.tile(part, (height // len(part) + 1, width // part.shape[1] + 1, 1))[
            :height, :width
        ]

    def shuffled(side, kinds, source=photo):
        """Squares of the source, each used many times."""
        corners = random.integers((height - side, width - side), size=(kinds, 2))
        chosen = corners[random.integers(kinds, size=(height // side + 1, width // side + 1))]
        tops, lefts = chosen[rows // side, columns // side].transpose(2, 0, 1)
        return source[tops + rows % side, lefts + columns % side]

    def enlarged(source, scale, how=NEAREST):
        small = source.resize((round(width / scale), round(height / scale)))
        return small.resize((width, height), how)

    def from_palette(count):
        return random.integers(256, size=(count, 3))[random.integers(count, size=rows.shape)]

    def as_jpeg(quality):
        file = io.BytesIO()
        image.save(file, "JPEG", quality=quality)
        return Image.open(file)

    noise, scrap = random.integers(256, size=photo.shape), random.integers(9, 50)
    bayer = tiled(
        np.array([[0, 8, 2, 10], [12, 4, 14, 6], [3, 11, 1, 9], [15, 7, 13, 5]])[..., None]
    )
    dithered = np.asarray(image.quantize(8).quantize(8).convert("RGB"))
    half = columns[..., None] < width // 2
    pictures = {
        "tiled": tiled(photo[:scrap, : scrap + 6]),
        "tiled finely": tiled(noise[:5, :3]),
        "tiled on a slope": tiled(photo[:scrap, :scrap] // 2) + (rows + columns)[..., None] // 9,
        "tiled under a curve": tiled(noise[:scrap, :scrap] // 4) + rows[..., None] ** 2 // 499,
        "tiled faint noise": tiled(noise[:scrap, :61] // 128) + 90,
        "tiled, with specks": np.where(noise[..., :1] < 4, noise, tiled(photo[:scrap, :scrap])),
        "twice": tiled(photo[:, : width // 2]),
        "twice, brighter": tiled(photo[: height // 2] // 2) + (rows >= height // 2)[..., None] * 70,
        "mirrored": np.where(half, photo, photo[:, ::-1]),
        "repeated rows": photo[random.integers(12, size=height)],
        "repeated columns": photo[:, random.integers(12, size=width)],
        "sheared row": noise[0][(columns + 3 * rows) % width],
        "sprites of 2": shuffled(2, 40),
        "many sprites of 2": shuffled(2, 150),
        "sprites of 3": shuffled(3, 60),
        "sprites of 4": shuffled(4, 100),
        "noisy sprites of 4": shuffled(4, 100, noise),
        "sprites of 8": shuffled(8, 200),
        "sprites of 16": shuffled(16, 60),
        "doubled": enlarged(image, 2),
        "enlarged by 1.5": enlarged(image, 1.5),
        "enlarged by 5": enlarged(image, 5),
        "doubled noise": noise[rows // 2, columns // 2],
        "stretched": photo[rows, columns // 3],
        "bilinear": enlarged(image, 4, Image.Resampling.BILINEAR),
        "blurred": image.filter(ImageFilter.GaussianBlur(4)),
        "median": image.filter(ImageFilter.ModeFilter(5)).filter(ImageFilter.MedianFilter(5)),
        "jpeg 15": as_jpeg(15),
        "jpeg 75": as_jpeg(75),
        "posterised": photo & 0xF0,
        "5-6-5": photo & [0xF8, 0xFC, 0xF8],
        "half posterised": np.where(half, photo, photo & 0xE0),
        "contrast": (photo * 2.7 - 150).clip(0, 255),
        "dark": photo // 12,
        "ordered dither": (photo + bayer).clip(0, 255) & 0xF0,
        "web colours": image.convert("P").convert("RGB"),
        "half dithered": np.where(half, photo, dithered),
        "false colour": random.integers(256, size=(512, 3))[photo[..., 1] + 256 * half[..., 0]],
        "one channel": photo * [0, 0, 1],
        "scan lines": photo * (rows % 2)[..., None],
        "mosaic filter": photo * ((rows % 2 + columns % 2)[..., None] == np.arange(3)),
        "noise": noise,
        "faint noise": 100 + noise // 86,
        "noise of 300 colours": from_palette(300),
        "noise of 1500 colours": from_palette(1500),
        "stars": np.where(noise[..., :1] < 9, noise[::-1], 0),
        "plaid": noise[:1] // 2 + noise[:, :1] // 2,
        "xor": np.dstack([rows ^ columns, rows * columns, rows + columns]),
        "rings": 127 + 120 * np.sin(np.hypot(rows, columns)[..., None] / [9, 14, 23]),
        "zone plate": 127 + 120 * np.sin((rows**2 + columns**2)[..., None] / [90, 140, 230]),
    }
    return {name: np.asarray(each).astype(np.uint8) for name, each in pictures.items()}
