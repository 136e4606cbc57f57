import subprocess

import pytest

from tests.support import ROOT, skip_outside_ci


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
