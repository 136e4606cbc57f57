"""Firefox is driven through its own Marionette protocol, since Playwright needs a patched build."""

import json
import socket
import subprocess
import time
from contextlib import contextmanager

PREFERENCES = {
    "marionette.port": 0,  # any that is free
    "network.dns.disabled": True,  # with no proxy either, it reaches only the test's server
    "network.proxy.type": 0,
}


class Firefox:
    """It has the two methods of Playwright's page that the tests use."""

    def __init__(self, stream):
        self._stream = stream
        self._receive()
        self._call("NewSession", {"timeouts": {"script": 120_000}})

    def goto(self, url):
        self._call("Navigate", {"url": url})

    def evaluate(self, function, argument=None):
        script = f"return ({function})(arguments[0])"
        return self._call("ExecuteScript", {"script": script, "args": [argument]})["value"]

    def _call(self, command, parameters):
        message = json.dumps([0, 0, f"WebDriver:{command}", parameters]).encode()
        self._stream.write(b"%d:%b" % (len(message), message))
        self._stream.flush()
        *_, error, result = self._receive()
        assert error is None, error["message"]
        return result

    def _receive(self):
        size = b""
        while (digit := self._stream.read(1)).isdigit():
            size += digit
        return json.loads(self._stream.read(int(size)))


@contextmanager
def launched(program, profile):
    lines = (f'user_pref("{name}", {json.dumps(value)});\n' for name, value in PREFERENCES.items())
    (profile / "user.js").write_text("".join(lines))
    command = [program, "--headless", "--marionette", "--no-remote", "--profile", profile]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        try:
            port, deadline = profile / "MarionetteActivePort", time.monotonic() + 120
            while not (port.exists() and port.read_text()):
                assert process.poll() is None and time.monotonic() < deadline  # noqa: PT018
                time.sleep(0.1)
            with socket.create_connection(("127.0.0.1", int(port.read_text())), 180) as connection:
                yield Firefox(connection.makefile("rwb"))
        finally:
            process.terminate()
