"""TDNet has one exception for every refusal, and one warning for every notice."""

import errno
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import Context, ContextVar
from typing import Any


class TDNetError(Exception):
    """TDNet refuses something. The message is one line that names the cause and the cure."""


class OutOfMemoryError(TDNetError, MemoryError):
    """The system has refused memory. It is a MemoryError too, for programs that expect one."""


class TDNetWarning(UserWarning):
    """Something was done that the caller should know of, such as scaling 16 bits to 8."""


_listener: ContextVar[Callable[[str], None] | None] = ContextVar("listener", default=None)

_Line = tuple[str, int, dict[str, Any]]  # a file, a line of it, and its module's globals
_asking_line: ContextVar[_Line | None] = ContextVar("asking_line", default=None)
_GO_BETWEENS = ("tdnet", "PIL", "contextlib")  # a notice looks past these for the caller


def notify(message: str) -> None:
    """The warning names the caller's line, since Python shows one only once for each line."""
    if listener := _listener.get():
        listener(message)
        return
    file, number, names = _callers_line()
    shown = names.setdefault("__warningregistry__", {})
    warnings.warn_explicit(message, TDNetWarning, file, number, names.get("__name__", file), shown)


def remember_caller(context: Context) -> None:
    """Another thread is about to work in this context, and its stack will not show who asked."""
    context.run(_asking_line.set, _callers_line())


def _callers_line() -> _Line:
    if line := _asking_line.get():
        return line
    frame = sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _GO_BETWEENS:
        frame = frame.f_back
    return frame.f_code.co_filename, frame.f_lineno, frame.f_globals


@contextmanager
def notices_to(listener: Callable[[str], None]) -> Iterator[None]:
    """This thread's notices go to `listener`, which the warnings module cannot arrange."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def reason(error: BaseException | str) -> str:
    """It shortens another library's error to a phrase for one of our lines."""
    text = getattr(error, "strerror", None) or str(error).strip() or type(error).__name__
    return text.splitlines()[0][:200].rstrip(".")


# C++, ONNX Runtime, libwebp, libavif, zlib and the loader of libraries say it only in words.
_NO_MEMORY = (
    r"(?i)bad_alloc|(failed to|cannot|unable to) allocate|out of memory|^encoding error [12]$"
    r"|failed to map segment"
)
_NO_THREADS = r"can't start new thread|pthread_create failed"


class shortages_named:  # noqa: N801 - a class, since a generator would slow every call
    """A lack of memory or threads becomes a refusal that says so, whatever was blamed for it."""

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if not isinstance(error, Exception):
            return
        if isinstance(error, TDNetError) and re.match(r"[\w ]*out of memory", str(error)):
            return  # it may be a GPU's, whose cure is another
        cause: BaseException | None = error
        while isinstance(cause, TDNetError):  # ours may quote a file, so only their causes count
            cause = cause.__cause__ or cause.__context__
        words = "" if isinstance(cause, OSError) and cause.errno else str(cause)
        if re.search(_NO_THREADS, words):
            raise TDNetError(
                "the system would not start another thread; use fewer --threads, or raise its "
                "limits on processes and memory."
            ) from cause
        is_certain = isinstance(cause, MemoryError) or getattr(cause, "errno", 0) == errno.ENOMEM
        if is_certain or re.search(_NO_MEMORY, words):
            raise OutOfMemoryError(
                "out of memory; use fewer --threads or a larger machine."
            ) from cause
