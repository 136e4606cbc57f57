"""Generated pictures of what a set of photographs lacks: text, flat graphics and clean edges."""

import string

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageDraw, ImageFont

from tdnet.images.pixels import Pixels

_LETTERS = list(string.ascii_letters + string.digits + " " * 14 + ".,:-/()")


def generated_picture(size: int, random: np.random.Generator) -> Pixels:
    return (_text_on_shapes if random.random() < 0.5 else _long_edges)(size, random)


def _long_edges(size: int, random: np.random.Generator) -> Pixels:
    """Shaded faces and stripes at any angle, as on buildings, with a lens's softness and grain."""
    places = np.moveaxis(np.mgrid[:size, :size], 0, -1).astype(np.float32) - size / 2
    saturation, softness = random.random() ** 2, random.uniform(0.4, 1.5)

    def face() -> NDArray[np.floating]:
        colour = random.uniform(0, 255) + random.normal(0, 70 * saturation, 3)
        return np.asarray(colour * (1 + places @ random.normal(0, 0.001, (2, 1))), np.float32)

    def past_an_edge() -> NDArray[np.floating]:
        angle = random.uniform(0, 2 * np.pi)
        across = places @ np.array([np.cos(angle), np.sin(angle)], np.float32)
        along = places @ np.array([-np.sin(angle), np.cos(angle)], np.float32)
        bend = random.normal(0, 0.001) * random.integers(2)
        return np.asarray(across + bend * along**2 + random.uniform(-size, size) / 2, np.float32)

    picture = face()
    for _ in range(random.integers(1, 6)):
        inside = past_an_edge()
        if random.random() < 0.5:
            period = 8 * 16 ** random.random()
            stripes = random.uniform(0.05, 0.4) * period - np.abs(inside % period - period / 2)
            inside = np.minimum(stripes, past_an_edge() + size / 4)
        picture += (face() - picture) * (0.5 + 0.5 * np.tanh(inside / softness))[..., None]
    picture += random.normal(0, 2 * random.random(), (size, size, 1))
    return np.asarray(np.rint(picture).clip(0, 255), np.uint8)


def _text_on_shapes(size: int, random: np.random.Generator) -> Pixels:
    def colour() -> tuple[int, ...]:
        kinds = (
            [random.integers(40)] * 3,
            [random.integers(220, 256)] * 3,
            random.integers(256, size=3),
        )
        return tuple(map(int, kinds[random.integers(len(kinds))]))

    corners = [colour() for _ in range(4)] if random.random() < 0.3 else [colour()] * 4
    image = Image.fromarray(np.array(corners, np.uint8).reshape(2, 2, 3))
    image = image.resize((size, size), Image.Resampling.BILINEAR, box=(0.5, 0.5, 1.5, 1.5))
    draw = ImageDraw.Draw(image)
    for _ in range(random.integers(6)):
        (left, right), (top, bottom) = np.sort(random.integers(-size, 2 * size, (2, 2))).tolist()
        shape = (draw.rectangle, draw.rectangle, draw.ellipse)[random.integers(3)]
        shape((left, top, right, bottom), fill=colour(), outline=colour())
    height, ink = int(random.integers(9, 30)), colour()
    font = ImageFont.load_default(height)
    for top in range(int(random.integers(-height, size)), size, height * 3 // 2):
        text = "".join(random.choice(_LETTERS, random.integers(2 * size // height + 1)))
        draw.text((int(random.integers(-height, size // 4)), top), text, fill=ink, font=font)
    return np.asarray(image)
