import itertools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tdnet
from tdnet.metrics.psnr import psnr
from tests.support import photo, run_python


@given(
    size=st.one_of(
        st.tuples(st.integers(1, 70), st.integers(1, 70)),
        st.sampled_from([(1, 1), (1, 700), (330, 2)]),
    ),
    planes=st.integers(1, 4),
    target=st.sampled_from([{"quality": 85}, {"group": 1}]),
)
def test_any_size_and_mode_comes_back(codec, size, planes, target):
    picture = np.dstack([photo(*size), photo(*size)[::-1, :, :1]])[..., :planes]
    decoded = codec.decode(codec.encode(picture, **target))
    assert (decoded.size, decoded.mode) == (size[::-1], ["L", "LA", "RGB", "RGBA"][planes - 1])
    decoded = np.atleast_3d(decoded)
    assert psnr(picture[..., :1], decoded[..., :1]) > 26
    assert planes % 2 or np.array_equal(decoded[..., -1], picture[..., -1])


@pytest.mark.parametrize(
    ("image", "options", "words"),
    [
        (photo(), {"group": 0}, "groups 1 to 6"),
        (photo(), {"group": 2.5}, "groups 1 to 6"),
        (photo(), {"quality": 101}, "0 to 100"),
        (photo(), {"quality": "high"}, "finite number"),
        (photo(), {"bpp": float("nan")}, "finite number"),
        (photo(), {"size": 0}, "more than 0"),
        (photo(), {"group": 1, "psnr": 30}, "only one"),
        (photo() > 9, {}, "give integers or floats"),
        (np.zeros((5, 9, 9), np.uint8), {}, "1 to 4"),
        (photo()[:0], {}, "at least one pixel"),
        (None, {}, "give a PIL image"),
        ("no such file.png", {}, "No such file"),
    ],
)
def test_bad_arguments_are_refused(codec, image, options, words):
    with pytest.raises(tdnet.TDNetError, match=words):
        codec.encode(image, **options)


def test_many_keeps_order_and_reads_only_a_little_ahead(codec):
    taken = itertools.count()
    endless = (photo(8 + next(taken), 16) for _ in itertools.count())
    with tdnet.Codec(threads=2, backend="cpu") as parallel:
        files = list(itertools.islice(parallel.encode_many(endless, quality=40), 5))
        assert next(taken) <= 5 + 4
        assert [image.height for image in parallel.decode_many(files)] == [8, 9, 10, 11, 12]
    assert files[3] == codec.encode(photo(11, 16), quality=40)


def test_threads_share_a_codec_and_a_closed_one_refuses(codec):
    with tdnet.Codec(threads=2, backend="cpu") as shared, ThreadPoolExecutor(4) as pool:
        files = set(pool.map(lambda _: shared.encode(photo(40, 400), group=3), range(8)))
    assert files == {codec.encode(photo(40, 400), group=3)}
    with pytest.raises(tdnet.TDNetError, match="closed"):
        shared.encode(photo())


def test_coding_imports_no_torch_or_typer_and_info_loads_no_model():
    done = run_python(
        "import sys, numpy, tdnet\n"
        "tdnet.info(bytes.fromhex(sys.argv[1])); assert 'onnxruntime' not in sys.modules\n"
        "tdnet.decode(tdnet.encode(numpy.zeros((9, 9), 'uint8'), group=3))\n"
        "assert 'typer' not in sys.modules; import tdnet.cli.main\n"
        "assert 'torch' not in sys.modules",
        tdnet.encode(photo()).hex(),
    )
    assert done.returncode == 0, done.stderr
