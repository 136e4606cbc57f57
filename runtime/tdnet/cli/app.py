"""Every command shares its help, its version, and a way to end a failure with one line."""

import atexit
import gc
import os
import signal
import sys
import warnings
from importlib.util import find_spec
from typing import Annotated, NoReturn

import typer
from PIL.Image import DecompressionBombWarning

import tdnet
from tdnet.errors import TDNetError, reason, shortages_named
from tdnet.support.files import remove_unfinished_files
from tdnet.support.terminal import print_message, print_result

INTERRUPTED = 130  # which typer returns after Ctrl-C


def require_extra(extra: str, *modules: str) -> None:
    for module in modules:
        if find_spec(module) is None:
            raise TDNetError(
                f"{module} is not installed; install TDNet with its {extra} extra, "
                f'tdnet[{extra}]: in a checkout, `pip install ".[{extra}]"`.'
            )


def _show_version(asked: bool) -> None:
    if asked:
        print_result(f"tdnet {tdnet.__version__}")
        raise typer.Exit


Version = Annotated[
    bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
]


def examples(*lines: str) -> str:
    """These end a command's help. The backspace keeps the lines from being joined."""
    return "\b\nExamples:\n" + "\n".join(f"  {line}" for line in lines)


def new_app() -> typer.Typer:
    """The app is for one command, whose function may return its exit code."""
    return typer.Typer(
        context_settings={"help_option_names": ["-h", "--help"]},
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
    )


def new_group(summary: str, epilog: str) -> typer.Typer:
    """The app is for a command that has subcommands."""
    app = new_app()

    @app.callback(help=summary, epilog=epilog)
    def before_any(version: Version = False) -> None:
        pass

    return app


def run_app(app: typer.Typer, leave_at_once: bool = False) -> NoReturn:
    """`leave_at_once` waits for no thread after Ctrl-C, and never takes the interpreter apart."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so temporary files are removed
    os.environ.setdefault("NVIDIA_TF32_OVERRIDE", "0")  # see cuda_provider.provider_settings
    warnings.showwarning = lambda message, *_, **__: print_message(f"notice: {message}")
    warnings.simplefilter("ignore", DecompressionBombWarning)  # our own limit follows, as an error
    _open_standard_streams()
    code = None

    def leave() -> None:
        if code == 0:
            os._exit(0)

    if leave_at_once:  # that saves 4 % of a small picture's command, beyond the freezing below
        atexit.register(leave)  # it runs after the handlers of all that the command imports
    code = exit_code(app)
    try:
        sys.stdout.flush()
    except OSError:  # it has been reported, and the exit would do so again
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        code = code or 1
    if leave_at_once and code == INTERRUPTED:
        remove_unfinished_files()
        os._exit(code)
    gc.freeze()  # spares the exit a search for cycles, which is 14 % of a small picture's command
    sys.exit(code)


def _open_standard_streams() -> None:
    """Stdout gets a buffer even with PYTHONUNBUFFERED, since a bare write may stop half way.

    If it or stdin was closed, it refuses all use. Messages for a closed stderr are dropped, where
    `print` would mix them into the output.
    """
    sys.stdin = sys.stdin or os.fdopen(os.open(os.devnull, os.O_WRONLY))
    descriptor = sys.stdout.fileno() if sys.stdout else os.open(os.devnull, os.O_RDONLY)
    encoding = sys.stdout.encoding if sys.stdout else None
    sys.stdout = os.fdopen(descriptor, "w", 1, encoding, "backslashreplace", closefd=False)
    sys.stderr = sys.stderr or os.fdopen(os.open(os.devnull, os.O_WRONLY), "w")


def exit_code(app: typer.Typer) -> int:
    try:
        with shortages_named():
            code = app(standalone_mode=False)
    except TDNetError as error:
        print_message(f"error: {error}")
    except typer.TyperException as error:
        print_message(f"error: {error.format_message().rstrip('.')}; see --help.")
        return 2
    except OSError as error:
        print_message(
            f"error: {error.filename or 'output'}: {reason(error)}; check the path and the disk."
        )
    else:
        if code == INTERRUPTED:
            print_message("interrupted.")
        return code if isinstance(code, int) else 0
    return 1
