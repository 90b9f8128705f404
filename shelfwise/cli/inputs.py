"""What the commands do alike with their inputs."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from shelfwise.cli.messages import say
from shelfwise.data.errors import InputError
from shelfwise.data.tables import Reading


def read_beside_sales(read: Callable[..., Any], path: Path, sales: Reading) -> Any:
    """A second file, read by the conventions of the sales."""
    try:
        return read(path, like=sales.conventions)
    except InputError as error:
        if "(--" not in str(error):
            raise
        raise InputError(
            f"{error} Give that option to `shelfwise check FILE --print`, and use its output here."
        ) from None


def say_assumptions(reading: Reading) -> None:
    for sentence in reading.assumptions:
        say(f"warning: {reading.source}: {sentence}")


def require_folder(path: Path) -> None:
    nearest = next(place for place in (path, *path.absolute().parents) if place.exists())
    if not nearest.is_dir():
        raise InputError(f"{nearest} is a file. Give --out a folder.")
