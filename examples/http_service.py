"""This HTTP service gathers requests into batches. It listens only on loopback.

    python examples/http_service.py 8000
    curl --data-binary @photo.jpg -o photo.tdn http://127.0.0.1:8000/encode
    curl --data-binary @photo.tdn -o photo.rgb http://127.0.0.1:8000/pixels

/pixels answers with 224 x 224 x 3 bytes, as a network would take them.
"""

import sys
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from contextlib import suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from queue import SimpleQueue

import numpy as np

import tdnet

LIMITS = tdnet.Limits(max_pixels=25_000_000, max_side=10_000, max_metadata=1 << 20)
MOST_BYTES = 16 << 20  # of a request's body
MOST_REQUESTS = 64  # whose bodies are held at once
MOST_IN_A_BATCH = 32
SIZE = 224, 224

Job = tuple[bytes, Future[bytes]]


class Batcher:
    """The requests that arrive during one batch make the next, so a lone one waits for nothing."""

    def __init__(self, work: Callable[[list[bytes]], Iterable[bytes]]) -> None:
        self._work, self._waiting = work, SimpleQueue[Job]()
        threading.Thread(target=self._serve, daemon=True).start()

    def __call__(self, body: bytes) -> bytes:
        answer = Future[bytes]()
        self._waiting.put((body, answer))
        return answer.result()

    def _serve(self) -> None:
        while True:
            batch = [self._waiting.get()]
            while len(batch) < MOST_IN_A_BATCH and not self._waiting.empty():
                batch.append(self._waiting.get())
            self._answer(batch)

    def _answer(self, batch: list[Job]) -> None:
        try:
            results = list(self._work([body for body, _ in batch]))
        except Exception as error:
            if len(batch) == 1:
                batch[0][1].set_exception(error)
            else:  # one bad file must not fail the others
                self._answer(batch[: len(batch) // 2])
                self._answer(batch[len(batch) // 2 :])
        else:
            for (_, answer), result in zip(batch, results, strict=True):
                answer.set_result(result)


class Service(ThreadingHTTPServer):
    request_queue_size = MOST_REQUESTS

    def __init__(self, codec: tdnet.Codec, port: int) -> None:
        super().__init__(("127.0.0.1", port), Handler)

        def pixels(files: list[bytes]) -> list[bytes]:
            batch = codec.decode_batch(files, size=SIZE)  # a network would run on it here
            return [picture.tobytes() for picture in np.from_dlpack(batch, device="cpu")]

        self.routes = {"/encode": Batcher(codec.encode_many), "/pixels": Batcher(pixels)}
        self.room = threading.Semaphore(MOST_REQUESTS)


class Handler(BaseHTTPRequestHandler):
    server: Service
    timeout = 10  # seconds for which a client may be silent

    def do_POST(self) -> None:
        route, length = self.server.routes.get(self.path), self.headers.get("Content-Length", "")
        if route is None:
            self._reply(HTTPStatus.NOT_FOUND, "post to /encode or /pixels.")
        elif not length.isdecimal():
            self._reply(HTTPStatus.LENGTH_REQUIRED, "give a Content-Length.")
        elif float(length) > MOST_BYTES:
            self._reply(HTTPStatus.REQUEST_ENTITY_TOO_LARGE, f"send at most {MOST_BYTES:,} bytes.")
        elif not self.server.room.acquire(blocking=False):
            self._reply(HTTPStatus.SERVICE_UNAVAILABLE, "the service is busy; try again.")
        else:
            try:
                self._reply(HTTPStatus.OK, route(self.rfile.read(int(length))))
            except tdnet.TDNetError as refusal:
                self._reply(HTTPStatus.UNPROCESSABLE_ENTITY, str(refusal))
            finally:
                self.server.room.release()

    def _reply(self, status: HTTPStatus, content: bytes | str) -> None:
        is_text = isinstance(content, str)
        body = f"{content}\n".encode() if isinstance(content, str) else content
        self.send_response(status)
        self.send_header("Content-Type", "text/plain" if is_text else "application/octet-stream")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)


if __name__ == "__main__":
    with tdnet.Codec(limits=LIMITS) as codec, Service(codec, int(sys.argv[1])) as service:
        print(f"Listening on http://127.0.0.1:{service.server_port}", flush=True)
        with suppress(KeyboardInterrupt):
            service.serve_forever()
