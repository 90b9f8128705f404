"""The `shelfwise` command."""

import io
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

from shelfwise.cli.arguments import build_parser
from shelfwise.cli.messages import BAD_INPUT, INTERRUPTED, said, say
from shelfwise.data.errors import InputError


def run(argv: Sequence[str] | None = None) -> int:
    """Run a command and give its exit code: 0, 1 if some products were left out, or 2 for bad input."""
    said.clear()
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a console may lack the letters of a product's name
            stream.reconfigure(errors="backslashreplace")
    try:
        arguments = build_parser().parse_args(argv)
        commands = import_module(f"shelfwise.cli.{arguments.module}")  # slow, and not needed for --help
        for name in getattr(arguments, "modules", None) or ():
            _import_own(name)
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            return int(getattr(commands, arguments.command)(arguments))
    except InputError as error:
        say(f"error: {error}")
    except BrokenPipeError:  # the reader of our output, such as `head`, has all it wants
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except OSError as error:
        say(f"error: {error.filename}: {error.strerror}." if error.filename else f"error: {error}")
    except KeyboardInterrupt:
        say("interrupted. Run the same command again to carry on.")
        return INTERRUPTED
    return BAD_INPUT


def _import_own(name: str) -> None:
    """Found in the current folder too, as by `python -m`."""
    sys.path.append(str(Path.cwd()))
    try:
        import_module(name.removesuffix(".py"))
    except ImportError as error:
        raise InputError(f"--import {name}: {error}. Give a module that is installed or in this folder.") from None


def _show_warning(message: object, *_: Any, **__: Any) -> None:
    say(f"warning: {message}")


def main() -> None:
    sys.exit(run())
