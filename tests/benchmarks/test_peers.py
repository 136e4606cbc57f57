import io

import numpy as np
import pytest
from PIL import Image

from tdnet import TDNetError
from tdnet_bench.peers import DEFAULT_AVIF, choose_peers
from tests.support import photo


def test_the_first_releases_names_choose_what_they_did():
    names = ["jpeg", "jpeg2000", "webp", "avif", "heic", "jpegxl", "jpegli", "avif-default"]
    peers, _ = choose_peers(names)
    assert [peer.name for peer in peers] == [
        *("JPEG", "JPEG 2000", "WebP", "AVIF", "HEIC", "JPEG XL", "jpegli", "AVIF default")
    ]
    assert peers[3].options["advanced"] == {"tune": "psnr"}
    with pytest.raises(TDNetError, match=r"no peer gif; choose from .*avifdefault"):
        choose_peers(["gif"])


def test_default_avif_is_what_pillow_saves_when_given_only_a_quality():
    image, saved = Image.fromarray(photo()), io.BytesIO()
    image.save(saved, "AVIF", quality=48)
    assert DEFAULT_AVIF.encode(image, 48) == saved.getvalue()


def test_jpegli_writes_a_progressive_jpeg_that_pillow_reads_alike():
    (jpegli,), _ = choose_peers(["jpegli"])
    data = jpegli.encode(Image.fromarray(photo()), 90)
    by_pillow = Image.open(io.BytesIO(data))
    assert by_pillow.info["progressive"]
    assert np.abs(np.asarray(jpegli.decode(data), int) - by_pillow).mean() < 1.5
