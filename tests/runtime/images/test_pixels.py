from contextlib import closing

import numpy as np
import pytest
from PIL import Image

from tdnet.images.pixels import as_image
from tdnet.support.threads import Workers


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("size", [(1, 1), (1024, 1024), (1601, 700)])
def test_an_image_that_threads_fill_is_the_one_that_pillow_makes(random, size, threads):
    rgb = random.integers(0, 256, (*size, 3), np.uint8)
    with closing(Workers(threads)) as workers:
        for pixels in (rgb, rgb[:, ::-1]):
            assert as_image(pixels, "RGB", workers) == Image.fromarray(pixels)
