import json
import subprocess
from pathlib import Path

import numpy as np
import playwright
import pytest

from tests.support import ROOT, skip_outside_ci

NODE = Path(playwright.__file__).parent / "driver" / "node"


@pytest.fixture(scope="session")
def web_browser():
    """The module of that name, once the decoder is known to be built from today's source."""
    question = ["make", "-q", "WEB_VENV=none", "-o", "none/.tools", "runtime/web/dist/built.mjs"]
    if subprocess.run(question, cwd=ROOT, capture_output=True).returncode:
        skip_outside_ci("the browser decoder is missing or older than its source; run `make web`")
    import web_browser

    return web_browser


# For a module only: while Playwright runs, no other test could start an event loop.
@pytest.fixture(scope="module")
def browser(web_browser):
    if not web_browser.find_chromium():
        skip_outside_ci("needs Chromium, such as Debian's chromium-headless-shell")
    with web_browser.chromium() as launched:
        yield launched


@pytest.fixture
def files(web_browser):
    """What the test's server has."""
    return web_browser.built_files()


@pytest.fixture
def page(browser, web_browser, files):
    """A blank page, on which no script may throw unawares."""
    thrown = []
    with web_browser.served(files) as address, browser.new_context(base_url=address) as context:
        context.set_default_timeout(60_000)
        opened = context.new_page()
        opened.on("pageerror", lambda error: thrown.append(error))
        opened.goto("/blank.html")
        yield opened
    assert not thrown


@pytest.fixture
def decode_all(web_browser, tmp_path):
    """Gives each file's pixels, or the message with which it was refused."""

    def run(files, dist=web_browser.DIST, options=()):
        for number, data in enumerate(files):
            (tmp_path / f"{number}.tdn").write_bytes(data)
        script = Path(__file__).with_name("decode_all.mjs")
        command = [NODE, *options, script, dist / "tdnet.mjs", tmp_path, str(len(files))]
        done = subprocess.run(command, capture_output=True, text=True, timeout=600)
        assert done.returncode == 0, done.stderr
        return [
            outcome
            if isinstance(outcome, str)
            else np.fromfile(tmp_path / f"{number}.rgba", np.uint8).reshape(outcome)
            for number, outcome in enumerate(json.loads(done.stdout))
        ]

    return run
