"""The machine's failures, which PyTorch raises as plain RuntimeErrors, as one line each."""

from collections.abc import Iterator
from contextlib import contextmanager

from tdnet.errors import TDNetError, reason

_RESUME = "the same command resumes from the last checkpoint"
_NO_MEMORY = "training is out of memory; lower --batch or --crop."
_BY_WORDS = {
    "out of memory": _NO_MEMORY,
    "can't allocate memory": _NO_MEMORY,
    "bad_alloc": _NO_MEMORY,
    "could not create a primitive": _NO_MEMORY,
    "DataLoader worker": (
        f"a loading process was killed, perhaps for lack of memory; lower --workers, and {_RESUME}."
    ),
    "by peer": f"another process of this run has ended; once that is mended, {_RESUME}.",
}


@contextmanager
def failures_explained() -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise TDNetError(_NO_MEMORY) from None
    except RuntimeError as error:
        for words, line in _BY_WORDS.items():
            if words in str(error):
                raise TDNetError(line) from None
        if "captur" in str(error):
            cure = "give --no-replay"
            raise TDNetError(f"the GPU cannot record a step ({reason(error)}); {cure}.") from error
        raise
