"""What the commands do alike with their inputs."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from shelfwise.cli.messages import say
from shelfwise.data.errors import InputError
from shelfwise.data.tables import Reading

_SHARED_WITH_SALES = ("encoding", "date_order", "max_gap", "timezone")


def read_beside_sales(read: Callable[..., Any], path: Path, options: Mapping[str, Any]) -> Any:
    """A second file, read with those of the sales' options that are not about one file's layout."""
    try:
        return read(path, **{name: options[name] for name in _SHARED_WITH_SALES if name in options})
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
