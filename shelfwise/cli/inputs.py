"""What the commands do alike with their inputs."""

from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from shelfwise.cli.arguments import BEYOND_THE_PAPER, reading_options
from shelfwise.cli.messages import say
from shelfwise.data.errors import InputError
from shelfwise.data.tables import Reading, Sales

if TYPE_CHECKING:
    from shelfwise.retail.api import ShelfHMM
    from shelfwise.retail.collection import ShelfFits


def model_and_sampling(arguments: Namespace) -> tuple["ShelfHMM", dict[str, Any]]:
    from shelfwise.inference.sampling import Sampling
    from shelfwise.retail.api import ShelfHMM

    names = "emission", "covariates", "transition_covariates", "paper", "stock", *BEYOND_THE_PAPER
    if arguments.states is not None and arguments.states < 2:
        raise InputError("--states must be at least 2: one for an empty shelf, and one for a stocked one.")
    sampling = {"method": arguments.method, **({} if arguments.draws is None else {"draws": arguments.draws})}
    Sampling.of(sampling)
    return ShelfHMM(arguments.states, **{name: getattr(arguments, name) for name in names}), sampling


def is_fits(path: Path) -> bool:
    return path.is_dir() or path.suffix == ".nc"


def shelf_fits(path: Path, out: Path) -> "ShelfFits":
    from shelfwise.retail.collection import ShelfFits
    from shelfwise.retail.fit import ShelfFit
    from shelfwise.retail.loading import load

    require_folder(out)
    fits = load(path)
    fits = ShelfFits.of(fits) if isinstance(fits, ShelfFit) else fits
    if not isinstance(fits, ShelfFits):
        raise InputError(f"{path}: this is no fit of the shelf model. Give the 'fits' folder of detect.")
    return fits


def whole_sales(arguments: Namespace) -> Sales:
    from shelfwise.data.readers.sales import read_sales

    require_folder(arguments.out)
    sales = read_sales(arguments.sales, **reading_options(arguments))
    say_assumptions(sales.reading)
    return sales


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


def running(arguments: Namespace) -> dict[str, Any]:
    return {"seed": arguments.seed, "cores": arguments.cores, "progress": not arguments.quiet}
