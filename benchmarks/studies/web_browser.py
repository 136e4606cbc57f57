"""This serves the built browser decoder from loopback to the system's Chromium, for tests too."""

import mimetypes
import shutil
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import urlsplit

from playwright.sync_api import Browser, sync_playwright

DIST = Path(__file__).parents[2] / "runtime" / "web" / "dist"
_CHROMIUMS = ("chromium-headless-shell", "chromium", "chromium-browser", "google-chrome")

# A function's chunks are sent as it gives them.
Content = bytes | Callable[[], Iterable[bytes]]


def find_chromium() -> str | None:
    return next(filter(None, map(shutil.which, _CHROMIUMS)), None)


@contextmanager
def chromium() -> Iterator[Browser]:
    with sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=find_chromium())


def built_files(relaxed_simd: bool = True) -> dict[str, Content]:
    """Without `relaxed_simd`, even a browser that has it gets the module of one that does not."""
    files: dict[str, Content] = {path.name: path.read_bytes() for path in DIST.iterdir()}
    if not relaxed_simd:
        files[next(DIST.glob("relaxed-*")).name] = next(DIST.glob("simd-*")).read_bytes()
    return files | {"blank.html": b"<!doctype html><body style='margin: 0'>"}


@contextmanager
def served(files: dict[str, Content]) -> Iterator[str]:
    """It gives the address. The files may change meanwhile."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self) -> None:
            name = urlsplit(self.path).path[1:]
            content = files.get(name)
            if content is None:
                self.send_error(HTTPStatus.NOT_FOUND)
                return
            self.send_response(HTTPStatus.OK)
            self.send_header("Content-Type", mimetypes.guess_type(name)[0] or "image/x-unknown")
            self.send_header("Access-Control-Allow-Origin", "*")
            self.send_header("Cache-Control", "no-store")
            self.end_headers()
            with suppress(ConnectionError):  # a browser may hang up
                for chunk in [content] if isinstance(content, bytes) else content():
                    self.wfile.write(chunk)

        def log_message(self, *_: object) -> None:
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()
