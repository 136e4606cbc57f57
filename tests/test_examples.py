import http.client
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch

import tdnet
from examples import http_service, torch_dataset
from tests.support import ROOT, levels_apart, photo, run_python
from tests.test_docs import examples


@pytest.fixture
def files(codec, tmp_path, monkeypatch):
    square = photo(48, 48)
    files = [codec.encode(each) for each in (square, square[..., 0], square[..., [0, 1, 2, 0]])]
    monkeypatch.chdir(tmp_path)
    Path("packed").mkdir()
    for index, data in enumerate(files):
        Path("packed", f"{index}.tdn").write_bytes(data)
    return files


@pytest.mark.parametrize(
    ("backend", "workers"), [("cpu", 0), ("cpu", 1), pytest.param("cuda", 1, marks=pytest.mark.gpu)]
)
def test_the_torch_dataset_gives_batches_of_crops(codec, files, backend, workers):
    if backend == "cuda" and not torch.cuda.is_available():
        pytest.skip("needs a build of torch for CUDA")
    with tdnet.Codec(threads=1, backend=backend) as own:
        (batch,) = torch_dataset.batches(Path("packed"), own, side=20, workers=workers)
        assert (batch.shape, batch.device.type) == ((3, 3, 20, 20), backend)
        data, region = crop = torch_dataset.RandomSquares(Path("packed"))[1]
        found = torch_dataset.decoded(own, 20, [crop])[0].cpu().permute(1, 2, 0)
    assert data == files[1]
    assert (
        levels_apart(found, codec.decode(data).convert("RGB").crop(region).resize((20, 20), 2)) <= 2
    )


def test_the_recipes_give_the_decoded_pictures(codec, files, tmp_path, monkeypatch):
    """They run in a process of their own, since the packages read these settings at import."""
    monkeypatch.setenv("HF_HUB_OFFLINE", "1")
    monkeypatch.setenv("HF_HOME", str(tmp_path / "home"))
    start, *recipes = examples(ROOT / "docs" / "recipes.md", "python")
    results = ("images", "images", "batch['image']")
    steps = [f"{code}found.append({name})" for code, name in zip(recipes, results, strict=True)]
    ends = f"import os; os.chdir({str(tmp_path)!r}); found = []", "torch.save(found, 'found.pt')"
    done = run_python("\n".join([ends[0], start, *steps, ends[1]]))
    assert done.returncode == 0, done.stderr
    assert "torch.Size([3])\n(48, 48)\n" in done.stdout
    expected = sorted(each.tobytes() for each in codec.decode_batch(files, size=(224, 224)))
    for batch in torch.load("found.pt"):
        assert sorted(each.permute(1, 2, 0).numpy().tobytes() for each in batch) == expected


@pytest.fixture
def service():
    with (
        tdnet.Codec(threads=1, backend="cpu", limits=http_service.LIMITS) as codec,
        mock.patch.object(codec, "decode_batch", wraps=codec.decode_batch),
        http_service.Service(codec, port=0) as server,
    ):
        server.codec = codec
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield server
        server.shutdown()


def post(service, path, body=None, **headers):
    connection = http.client.HTTPConnection(*service.server_address, timeout=60)
    try:
        connection.request("POST", path, body, headers)
        response = connection.getresponse()
        return response.status, response.read()
    finally:
        connection.close()


def test_the_service_encodes_and_keeps_to_its_limits(service, codec, pictures):
    assert service.server_address[0] == "127.0.0.1"
    png = pictures / "0.png"
    assert post(service, "/encode", png.read_bytes()) == (200, codec.encode(png))
    wide = codec.encode(np.zeros((1, 10_001), np.uint8))
    for status, words, answer in (
        (404, b"/encode", post(service, "/")),
        (411, b"Length", post(service, "/pixels", **{"Content-Length": "-1"})),
        (413, b"at most", post(service, "/pixels", **{"Content-Length": "9" * 5000})),
        (422, b"past the limit", post(service, "/pixels", wide)),
        (422, b"not a .tdn", post(service, "/pixels")),
        (422, b"picture", post(service, "/encode", str(png).encode())),  # never taken as a path
    ):
        assert (answer[0], words in answer[1]) == (status, True)
    service.room = threading.Semaphore(0)
    assert post(service, "/pixels")[0] == 503


def test_the_service_gathers_requests_and_a_bad_one_fails_alone(service, codec, files):
    bodies, decode_batch = [*files, files[0][:-1], *files], service.codec.decode_batch
    busy, waiting = threading.Event(), service.routes["/pixels"]._waiting

    def hold_the_first(*arguments, **options):
        while not busy.is_set() or (decode_batch.call_count == 1 and waiting.qsize() < len(bodies)):
            busy.set()
            time.sleep(0.001)
        return mock.DEFAULT

    decode_batch.side_effect = hold_the_first
    with ThreadPoolExecutor(len(bodies) + 1) as clients:
        clients.submit(post, service, "/pixels", files[0])
        assert busy.wait(60)
        answers = list(clients.map(lambda body: post(service, "/pixels", body), bodies))
    assert len(decode_batch.call_args_list[1].args[0]) == len(bodies)
    assert answers.pop(3)[0] == 422
    pixels = codec.decode_batch(files * 2, size=http_service.SIZE)
    assert answers == [(200, picture.tobytes()) for picture in pixels]
