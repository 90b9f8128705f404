"""The `shelfwise` command."""

import io
import signal
import sys
import traceback
import warnings
from collections.abc import Sequence
from contextlib import redirect_stderr, redirect_stdout
from importlib import import_module
from pathlib import Path
from typing import Any, NoReturn, TextIO, cast

from shelfwise.cli.arguments import build_parser
from shelfwise.cli.messages import BAD_INPUT, CRASHED, INTERRUPTED, TERMINATED, Unheeded, said, say
from shelfwise.data.errors import InputError


def run(argv: Sequence[str] | None = None) -> int:
    """Run a command and give its exit code, as docs/chain.md lists them."""
    said.clear()
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a console may lack the letters of a product's name
            stream.reconfigure(errors="backslashreplace")
    output, errors = Unheeded(sys.stdout), Unheeded(sys.stderr)
    with redirect_stdout(cast(TextIO, output)), redirect_stderr(cast(TextIO, errors)):
        try:
            return _dispatch(argv)
        except InputError as error:
            say(f"error: {error}")
        except BrokenPipeError as error:
            if "--print" in (argv or sys.argv):  # the reader of the table, such as `head`, has all it wants
                output.discard()
                return 0
            say(f"error: {error}")
        except OSError as error:
            say(f"error: {error.filename}: {error.strerror}." if error.filename else f"error: {error}")
        except KeyboardInterrupt as stop:
            say("interrupted. Run the same command again to carry on.")
            return TERMINATED if stop.args == (signal.SIGTERM,) else INTERRUPTED
        except Exception as error:
            traceback.print_exc()
            say(f"error: shelfwise failed ({type(error).__name__}). This is a bug: please report the lines above.")
            return CRASHED
    return BAD_INPUT


def _dispatch(argv: Sequence[str] | None) -> int:
    arguments = build_parser().parse_args(argv)
    commands = import_module(f"shelfwise.cli.{arguments.module}")  # slow, and not needed for --help
    for name in getattr(arguments, "modules", None) or ():
        _import_own(name)
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        warnings.filterwarnings(
            "ignore", r"\s*ArviZ is undergoing a major refactor", FutureWarning
        )  # not about the run
        return int(getattr(commands, arguments.command)(arguments))


def _import_own(name: str) -> None:
    """Found in the current folder too, as by `python -m`."""
    sys.path.append(str(Path.cwd()))
    try:
        import_module(name.removesuffix(".py"))
    except ImportError as error:
        raise InputError(f"--import {name}: {error}. Give a module that is installed or in this folder.") from None


def _show_warning(message: object, *_: Any, **__: Any) -> None:
    say(f"warning: {message}")


def _stop(number: int, _: object) -> NoReturn:
    raise KeyboardInterrupt(number)


def main() -> None:
    signal.signal(signal.SIGTERM, _stop)  # as for Ctrl-C: workers end, and no file is left half written
    sys.exit(run())
