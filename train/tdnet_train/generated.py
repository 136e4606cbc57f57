"""Generated pictures of what a set of photographs lacks: text, flat graphics and gradients."""

import string

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from tdnet.colour import Pixels

_LETTERS = list(string.ascii_letters + string.digits + " " * 14 + ".,:-/()")


def generated_picture(size: int, random: np.random.Generator) -> Pixels:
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
