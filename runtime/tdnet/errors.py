"""The one exception for every refusal, and the one warning for every notice."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar


class TDNetError(Exception):
    """A refusal. Its message is one line that names the cause and the cure."""


class TDNetWarning(UserWarning):
    """Something was done that the caller should know of, such as scaling 16 bits to 8."""


_listener: ContextVar[Callable[[str], None] | None] = ContextVar("listener", default=None)


def notify(message: str) -> None:
    listener = _listener.get()
    if listener is None:
        warnings.warn(message, TDNetWarning, stacklevel=2)
    else:
        listener(message)


@contextmanager
def notices_to(listener: Callable[[str], None]) -> Iterator[None]:
    """Send this thread's notices to `listener`; the warnings module cannot do so per thread."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def reason(error: BaseException | str) -> str:
    """Another library's error as a short phrase for one of our lines."""
    text = getattr(error, "strerror", None) or str(error).strip() or type(error).__name__
    return text.splitlines()[0][:200].rstrip(".")
