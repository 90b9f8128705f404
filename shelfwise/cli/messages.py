"""What the command says on standard error, and its exit codes."""

import sys

INCOMPLETE, BAD_INPUT, INTERRUPTED = 1, 2, 130
said: set[str] = set()


def say(message: object) -> None:
    """One line on standard error, and never the same line twice in a run."""
    line = "shelfwise: " + " ".join(str(message).splitlines())
    if line not in said:
        said.add(line)
        print(line, file=sys.stderr, flush=True)
