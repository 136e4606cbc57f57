"""One Codec serves several threads and processes, and tells each caller its own notices."""

import io
import multiprocessing
import pickle
import shutil
import threading
import time
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from unittest import mock

import pytest
from PIL import Image

import tdnet
from tdnet.decoding.decode import Decoder
from tests.runtime.images.support import saved
from tests.support import COMPACT_MODEL, photo


@pytest.fixture(scope="module")
def data(codec):
    return codec.encode(photo(16, 340))


@pytest.mark.parametrize("method", ["spawn", "fork"])
def test_a_codec_travels_to_a_worker(codec, data, method):
    with ProcessPoolExecutor(1, multiprocessing.get_context(method)) as pool:
        assert pool.submit(codec.decode, data).result().tobytes() == codec.decode(data).tobytes()


def test_a_copy_has_the_same_arguments_and_a_life_of_its_own(data, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(COMPACT_MODEL, tmp_path / "own").parent)
    with tdnet.Codec("own", 3, "cpu", limits=tdnet.Limits(max_side=99)) as original:
        pickled = pickle.dumps(original)
        monkeypatch.chdir("own")
    with pickle.loads(pickled) as copy:
        assert tdnet.info(copy.encode(photo())).model_id == original.model_id
        assert (copy.backend, copy.machine.workers.threads) == ("cpu", 3)
        with pytest.raises(tdnet.TDNetError, match="limit of 99"):
            copy.decode(data)


@pytest.mark.parametrize("threads", [1, 2])
def test_only_as_many_calls_work_as_there_are_threads(data, threads):
    working, counts, fill = set(), [], Decoder._fill

    def watched(*arguments):
        working.add(threading.get_ident())
        time.sleep(0.02)
        counts.append(len(working))
        working.discard(threading.get_ident())
        return fill(*arguments)

    with (
        tdnet.Codec(threads=threads, backend="cpu") as codec,
        mock.patch.object(Decoder, "_fill", watched),
        ThreadPoolExecutor(5) as callers,
    ):
        calls = [codec.decode, codec.decode_array, codec.preview, lambda d: codec.decode_batch([d])]
        calls.append(lambda _: codec.encode(photo(16, 16), psnr=30))
        list(callers.map(lambda call: call(data), calls * 2))
    assert max(counts) <= threads


def test_an_executors_threads_work_side_by_side(data, tmp_path):
    both, fill = threading.Barrier(2, timeout=60), Decoder._fill
    for name in "ab":
        (tmp_path / f"{name}.tdn").write_bytes(data)
    with (
        mock.patch.object(Decoder, "_fill", lambda *given: (both.wait(), fill(*given))[1]),
        ThreadPoolExecutor(2) as executor,
    ):
        outcomes = tdnet.decode_files(tmp_path, executor=executor, backend="cpu")
    assert [outcome.error for outcome in outcomes] == [None, None]


def test_streams_and_single_calls_never_wait_for_each_other_for_good(data):
    with tdnet.Codec(threads=2, backend="cpu") as codec, ThreadPoolExecutor(6) as callers:
        calls = [
            lambda files: list(codec.decode_many(files)),
            codec.decode_batch,
            codec.decode_batch,
        ]
        futures = [callers.submit(call, [data] * 8) for call in calls * 6]
        assert [len(future.result(60)) for future in futures] == [8] * 18


@pytest.mark.parametrize("name", ["encode", "decode"])
def test_a_slow_upload_holds_up_nobody(codec, data, name):
    file = io.BytesIO(data if name == "decode" else saved(Image.new("L", (9, 9)), "PNG"))
    with ThreadPoolExecutor(1) as other:

        class Upload:
            def read(self, size):
                other.submit(codec.decode, data).result(60)
                return file.read(size)

        assert getattr(codec, name)(Upload())


def test_close_lets_a_call_that_waits_for_its_turn_finish(data):
    codec = tdnet.Codec(threads=1, backend="cpu")
    others = ThreadPoolExecutor(2)
    with codec._calls.one() as take_turn:
        take_turn()
        waiting = others.submit(codec.decode, data)
        while len(codec._calls._line) < 2:
            time.sleep(0.001)
        closing = others.submit(codec.close)
        while not codec._calls._closed:
            time.sleep(0.001)
        assert not waiting.done()
    assert (waiting.result(60).width, closing.result(60)) == (340, None)


def test_a_notice_points_at_the_callers_line(data, monkeypatch):
    monkeypatch.setattr("PIL.ImageFile.LOAD_TRUNCATED_IMAGES", True)
    cmyk, cut = saved(Image.new("CMYK", (9, 9)), "JPEG"), data[:-9]
    with tdnet.Codec(threads=2, backend="cpu") as codec:
        for call in (
            lambda: tdnet.encode(cmyk),
            lambda: codec.encode(photo(9, 9), size=99_999),
            lambda: list(codec.encode_many([cmyk])),
            lambda: tdnet.decode(cut, partial=True),
            lambda: codec.preview(cut, partial=True),
            lambda: codec.decode_array(cut, partial=True),
            lambda: list(codec.decode_many([cut], partial=True)),
            lambda: Image.open(io.BytesIO(cut)).thumbnail((30, 30)),
            lambda: Image.new("L", (9, 9)).save(io.BytesIO(), "TDN", optimize=True),
        ):
            with warnings.catch_warnings(record=True) as notices:
                warnings.simplefilter("default")  # once for each line
                call(), call()
            places = [(notice.filename, notice.lineno) for notice in notices]
            assert places == [(__file__, call.__code__.co_firstlineno)]
