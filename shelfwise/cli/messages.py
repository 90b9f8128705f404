"""What the command says on standard error, and its exit codes."""

import os
import re
import sys
from contextlib import suppress
from typing import Any, TextIO

INCOMPLETE, BAD_INPUT, CRASHED, INTERRUPTED, TERMINATED = 1, 2, 3, 130, 143
LOWER_BOUND = (
    "Demand and lost sales are lower bounds: these totals cannot show a shelf that sells out within a period. Sales by "
    "the hour can (--period hour, for receipts), and so can a column of stock beside the sales."
)
said: set[str] = set()


def say(message: object) -> None:
    """One line on standard error, and never the same line twice in a run."""
    line = "shelfwise: " + " ".join(str(message).splitlines())
    if line not in said:
        said.add(line)
        print(line, file=sys.stderr, flush=True)


def as_flags(text: str) -> str:
    """Advice in the command's words, where it names an option as in Python."""
    text = re.sub(r"\w+=\S+ \((--[^)]+)\)", r"\1", text)
    return re.sub(r"\bmethod='(\w+)'", r"--method \1", text).replace("try more draws", "try more --draws")


class Unheeded:
    """A standard stream that nobody need be reading. The work goes on, and the exit code says how it went."""

    def __init__(self, stream: TextIO | None) -> None:
        self._stream = stream or open(os.devnull, "w", encoding="utf-8")  # noqa: PTH123, SIM115

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        try:
            self._stream.write(text)
            self._stream.flush()
        except BrokenPipeError:
            self.discard()
        return len(text)

    def discard(self) -> None:
        with suppress(OSError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), self._stream.fileno())
