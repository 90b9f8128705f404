"""The command that shows `detect` on simulated sales. It is most users' first, so most of its time is compiling."""

from argparse import Namespace

import numpy as np
import pandas as pd

from shelfwise.batch.recording import recorded_warnings
from shelfwise.cli.arguments import build_parser
from shelfwise.cli.detection import detect
from shelfwise.cli.inputs import require_folder
from shelfwise.data.output import write_csv
from shelfwise.inference.processes import process_pool
from shelfwise.inference.sampling import resolve_cores
from shelfwise.kernels.jit import kernel_cache


def _compile_ahead() -> None:
    """What the demo needs once it has simulated, by a fit of a few days whose result is of no use."""
    from shelfwise.retail.api import ShelfHMM

    days = pd.date_range("2024-01-01", periods=14)
    sales = pd.DataFrame({"date": days, "units": 1 + np.arange(14) % 3})
    with recorded_warnings():
        (fit,) = ShelfHMM().fit_each(sales, method="fast", draws=4, seed=0, cores=1, progress=False).values()
        fit.demand_draws(draws=1, seed=0)


def demo(arguments: Namespace) -> int:
    require_folder(arguments.out)
    with process_pool(1) as pool:
        if resolve_cores(None) > 1 and not any(kernel_cache().glob("*.done")):
            pool.submit(_compile_ahead)
        return _simulate_and_detect(arguments)


def _simulate_and_detect(arguments: Namespace) -> int:
    from shelfwise.retail.api import ShelfHMM

    simulated = ShelfHMM(drift=True).simulate(stores=10, periods=120, products=6, mean_sales=6, seed=arguments.seed)
    sales, found = arguments.out / "simulated_sales.csv", arguments.out / "simulated_inspections.csv"
    last_fitted = simulated.sales.rows["date"].max() - pd.Timedelta(days=28)
    write_csv(sales, simulated.sales.rows)
    write_csv(found, simulated.inspections(seed=arguments.seed).after(last_fitted).rows)
    print("Simulated 6 products in 10 stores over 120 days, with inspections in the last 28.")
    options = {"out": arguments.out, "inspections": found, "train-until": last_fitted.date(), "seed": arguments.seed}
    if arguments.method is not None:
        options["method"] = arguments.method
    return detect(
        build_parser().parse_args(["detect", *(f"--{key}={x}" for key, x in options.items()), "--", str(sales)])
    )
