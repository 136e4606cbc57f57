"""What every command shares: its help, its version, and failures as one line."""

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
from tdnet.errors import TDNetError, reason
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
    """The end of a command's help. The backspace keeps the lines from being joined."""
    return "\b\nExamples:\n" + "\n".join(f"  {line}" for line in lines)


def new_app() -> typer.Typer:
    """For one command, whose function may return its exit code."""
    return typer.Typer(
        context_settings={"help_option_names": ["-h", "--help"]},
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
    )


def new_group(summary: str, epilog: str) -> typer.Typer:
    """For a command that has subcommands."""
    app = new_app()

    @app.callback(help=summary, epilog=epilog)
    def before_any(version: Version = False) -> None:
        pass

    return app


def run_app(app: typer.Typer, leave_at_once: bool = False) -> NoReturn:
    """`leave_at_once` skips taking the interpreter apart, which is slow beside a short command."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so temporary files are removed
    os.environ.setdefault("NVIDIA_TF32_OVERRIDE", "0")  # see cuda_provider.provider_settings
    warnings.showwarning = lambda message, *_, **__: print_message(f"notice: {message}")
    warnings.simplefilter("ignore", DecompressionBombWarning)  # our own limit follows, as an error
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    code = None

    def leave() -> None:
        if code == 0:
            os._exit(0)

    if leave_at_once:
        atexit.register(leave)  # it runs after the handlers of all that the command imports
    code = exit_code(app)
    gc.freeze()  # spares the exit a search of every module for cycles
    sys.exit(code)


def exit_code(app: typer.Typer) -> int:
    try:
        code = app(standalone_mode=False)
    except TDNetError as error:
        print_message(f"error: {error}")
    except typer.TyperException as error:
        print_message(f"error: {error.format_message().rstrip('.')}; see --help.")
        return 2
    except MemoryError:
        print_message("error: out of memory; use fewer --threads or a larger machine.")
    except OSError as error:
        print_message(
            f"error: {error.filename or 'output'}: {reason(error)}; check the path and the disk."
        )
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or exit would flush again
    else:
        if code == INTERRUPTED:
            print_message("interrupted.")
        return code if isinstance(code, int) else 0
    return 1
