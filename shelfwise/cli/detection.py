"""The commands that check files and detect empty shelves.

Each imports only what it uses, since start-up counts in a nightly run.
"""

import hashlib
import sys
from argparse import Namespace
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import pandas as pd

from shelfwise.cli.arguments import reading_options
from shelfwise.cli.inputs import model_and_sampling, read_beside_sales, require_folder, say_assumptions
from shelfwise.cli.messages import INCOMPLETE, LOWER_BOUND, as_flags, say
from shelfwise.data.activity import silent_on_last_day, stale_in_words, stale_stores
from shelfwise.data.calendar import Calendar
from shelfwise.data.errors import InputError
from shelfwise.data.output import print_csv, rounded, write_bytes, write_csv
from shelfwise.data.tables import Inspections, end_of

if TYPE_CHECKING:
    from shelfwise.data.readers.partitions import ByProduct
    from shelfwise.retail.api import ShelfHMM
    from shelfwise.retail.fit import ShelfFit
    from shelfwise.retail.store.folder import ShelfFolder

_ROWS_PER_BATCH = 100_000


def check(arguments: Namespace) -> int:
    from shelfwise.data.readers.any_table import describe, read_any
    from shelfwise.data.readers.stock import read_stock

    if arguments.kind == "stock":
        options = reading_options(arguments)
        print(read_stock(arguments.file, options, Calendar(options.get("period") or "day")).describe())
        return 0
    table = read_any(arguments.file, arguments.kind, **reading_options(arguments))
    if arguments.print:
        say_assumptions(table.reading)
        is_timed = "date" in table.rows and (table.rows["date"] != table.rows["date"].dt.normalize()).any()
        print_csv(sys.stdout.buffer, table.rows, "%Y-%m-%d %H:%M" if is_timed else "%Y-%m-%d")
    else:
        print(describe(table))
    return 0


def detect(arguments: Namespace) -> int:
    from shelfwise.cli.tables import write_today, writing_tables
    from shelfwise.data.progress import tracked
    from shelfwise.data.readers.amounts import per_series
    from shelfwise.diagnostics.inspection import check_shelves
    from shelfwise.models.shelf_hmm.states.demand import DEMAND
    from shelfwise.reports.digest import Digest
    from shelfwise.reports.episodes import EPISODE, OUTAGE
    from shelfwise.reports.page import render
    from shelfwise.reports.store_lists import Unreported
    from shelfwise.retail import kept_stock

    model, options, sales, inspections = _detect_inputs(arguments)
    out, stale = arguments.out, stale_stores(sales.activity, sales.calendar)
    products = _products(arguments, sales.reading.conventions)
    margins = None
    if arguments.margin is not None:
        margins = sales.series.assign(
            margin=per_series(sales.series, "margin", arguments.margin, like=sales.reading.conventions)
        )
    digest = Digest(sales.calendar, sales.last_date, inspections, stale, margins)
    sales = kept_stock.for_fitting(model, sales, out / "fits")
    has_book = model.uses_stock(sales.columns)
    with (
        _dask_client(arguments.scheduler) as client,
        writing_tables(out, sales.calendar, has_book, episodes=EPISODE, outages=OUTAGE, demand=DEMAND) as tables,
    ):
        run = model.detect_each(sales, out / "fits", inspections=inspections, client=client, **options)
        for summaries, detections, long_runs, demand in run.batches(_ROWS_PER_BATCH):
            tables.write("demand", demand)
            digest.fits += summaries
            for name, rows in digest.add(detections, long_runs)._asdict().items():
                tables.write(name, rows)
            tables.add(digest.with_savings(detections), long_runs)
    fits = pd.DataFrame(digest.fits)
    failed = [
        {"product": name, "converged": False, "advice": f"Not fitted. {error}"} for name, error in run.failures.items()
    ]
    verdicts = pd.DataFrame(digest.fits + failed).drop(columns="reused")
    write_csv(out / "fits.csv", rounded(verdicts).assign(advice=verdicts["advice"].map(as_flags)))
    today = digest.today
    unreported = Unreported(silent_on_last_day(sales.activity, sales.calendar), sales.cut_stores)
    _keep_products(run.folder, products)
    write_today(out, today, run.folder, sales.last_date, unreported, list(sales.series["store"].unique()))
    write_csv(out / "stale.csv", stale, sales.calendar.date_format)
    check = None
    if inspections is not None:
        names = [name for name in inspections.products if name in run.folder]
        shown = tracked(names, len(names), "Checking against inspections", not arguments.quiet)
        pairs = ((cast("ShelfFit", run.folder[name]), sales.read([name])) for name in shown)
        check = check_shelves(pairs, inspections, options["seed"])
    write_bytes(out / "report.html", render(digest, sales.reading, run.failures, None, check).encode())

    emissions = " and ".join(
        f"{name.replace('_', ' ')} on {what}"
        for name, what in fits[["emission", "quantity"]].drop_duplicates().to_numpy()
    )
    reused = f", {fits['reused'].sum()} unchanged since the last run" if fits["reused"].any() else ""
    method = "fast, approximate" if run.job.sampling.method == "fast" else "NUTS"
    print(f"Fitted {len(fits):,} products ({emissions}; {method}){reused}.")
    print(f"{tables.summary}; {len(today):,} shelves to check now, in today.html.")
    if fits["lower_bound"].any():
        print(LOWER_BOUND)
    if piled := fits["at_ceiling"].sum():
        say(f"warning: the sales of {piled:,} series pile up at a ceiling, and probably sell out. See fits.csv.")
    if in_outages := (today["cause"] == "supply").sum():
        print(f"{in_outages:,} of those are in supply outages. Call the supplier.")
    if arguments.budget is not None or arguments.visit_cost is not None:
        print(f"Alerts are above a probability of {run.rule.threshold:.3g}.")
    if len(stale):
        print(stale_in_words(stale, sales.calendar))
    if (validation := digest.validation) is not None:
        print(validation)
    if check is not None:
        print(check.verdict)
    if inspections is not None and (unused := len(inspections) - digest.matched):
        say(
            f"warning: {inspections.reading.source}: {unused:,} of {len(inspections):,} inspections were not used. "
            "They match no store, product and period of the sales, or are not the last in their period."
        )
    print(f"Open {out / 'report.html'}")
    if doubtful := (~fits["converged"]).sum():
        say(
            f"warning: {doubtful} of {len(fits)} fits did not converge. {out / 'fits.csv'} says which, and what to try."
        )
    for name, error in list(run.failures.items())[:10]:
        say(f"error: product {name!r} was not fitted. {error}")
    return INCOMPLETE if run.failures else 0


def _detect_inputs(arguments: Namespace) -> tuple["ShelfHMM", dict[str, Any], "ByProduct", Inspections | None]:
    """Everything checked before any long work."""
    from shelfwise.data.readers.inspections import read_inspections
    from shelfwise.data.readers.partitions import by_product
    from shelfwise.inference.sampling import resolve_seed

    require_folder(arguments.out)
    model, sampling = model_and_sampling(arguments)
    running = {
        **sampling,
        **_scoring_options(arguments),
        "seed": resolve_seed(arguments.seed),
        "train_until": arguments.train_until,
    }
    options = reading_options(arguments)
    sales, inspections = by_product(arguments.sales, **options), None
    say_assumptions(sales.reading)
    if arguments.train_until is not None and end_of(arguments.train_until) < sales.first_date:
        raise InputError(f"--train-until is before the sales begin, on {sales.first_date:%Y-%m-%d}. Give a later date.")
    if arguments.inspections is not None:
        inspections = read_beside_sales(read_inspections, arguments.inspections, sales.reading)
    return model, running, sales, inspections


def score(arguments: Namespace) -> int:
    from shelfwise.cli.tables import write_today, writing_tables
    from shelfwise.data.readers.amounts import per_series
    from shelfwise.data.readers.joining import read_later
    from shelfwise.reports.store_lists import Unreported
    from shelfwise.retail.collection import ShelfFits
    from shelfwise.retail.nightly.scoring import EVENTS
    from shelfwise.retail.nightly.unreported import UNREPORTED
    from shelfwise.retail.store.folder import ShelfFolder

    require_folder(arguments.out)
    options, folder = _scoring_options(arguments), ShelfFolder.open(_folder_of(arguments.fits))
    calendar = folder.calendar
    later = read_later(arguments.sales, calendar, **folder.reading_options | reading_options(arguments))
    say_assumptions(later.reading)
    if arguments.margin is not None:  # before the filters move on
        per_series(later.series, "margin", arguments.margin, like=later)
    _keep_products(folder, _products(arguments, later.reading.conventions))
    fits = ShelfFits.of_folder(folder)
    scored = fits.score(later, **options)
    with writing_tables(arguments.out, calendar, "cause" in scored.detections) as tables:
        tables.add(scored.detections, scored.long_runs)
        write_csv(arguments.out / "events.csv", scored.events, calendar.date_format)
    today = fits.today(scored, margin=arguments.margin)
    unreported = [{*scored.events.loc[scored.events["event"] == event, "store"]} for event in UNREPORTED]
    write_today(arguments.out, today, folder, later.rows["date"].max(), Unreported(*unreported), later.stores)
    print(f"{tables.summary}; {len(today):,} shelves to check now, in today.html. Written to {arguments.out}")
    counts = scored.events["event"].value_counts()
    for event, rows in scored.events.groupby("event"):
        store, product = rows.iloc[0][["store", "product"]]
        stores = ", ".join(map(repr, rows["store"].unique()[:10])) + ", ..." * (rows["store"].nunique() > 10)
        example = stores if event in UNREPORTED else f"{product!r} in {store!r}"
        say(f"{counts[event]:,} {EVENTS[event]} ({example}; all in events.csv).")
    if doubtful := scored.detections.loc[~scored.detections["converged"], "product"].nunique():
        say(f"warning: {doubtful} products' fits had not converged. alerts.csv marks them.")
    return INCOMPLETE if {"unknown_product", "too_old", "outlier", "incomplete_store"} & set(counts.index) else 0


def _products(arguments: Namespace, like: Mapping[str, Any]) -> pd.DataFrame | None:
    from shelfwise.data.readers.products import read_products

    return None if arguments.products is None else read_products(arguments.products, like)


def _keep_products(folder: "ShelfFolder", products: pd.DataFrame | None) -> None:
    from shelfwise.retail.store.folder import PRODUCTS

    if products is not None:
        folder.write_table(PRODUCTS, products)


def undo(arguments: Namespace) -> int:
    from shelfwise.retail.store.folder import ShelfFolder

    with ShelfFolder.open(_folder_of(arguments.fits)).undoing() as night:
        print(f"Took back {night}.", flush=True)
    return 0


def _folder_of(fits: Path) -> Path:
    """A saved file never changes, so its filters are kept in a folder beside it, which starts afresh with the file."""
    if not fits.is_file():
        return fits
    from shelfwise.retail.loading import load
    from shelfwise.retail.operations import ShelfOperations

    folder, digest = fits.with_name(f"{fits.name}.scoring"), hashlib.sha256(fits.read_bytes()).hexdigest().encode()
    if not (origin := folder / "origin.sha256").is_file() or origin.read_bytes() != digest:
        if not isinstance(loaded := load(fits), ShelfOperations):
            raise InputError(f"{fits}: this is no fit of the shelf model. Give the 'fits' folder of detect.")
        loaded.to_folder(folder)
        write_bytes(origin, digest)
    print(f"The filters are kept in {folder}. Forecast from there to start at the last period scored.")
    return folder


def _scoring_options(arguments: Namespace) -> dict[str, Any]:
    from shelfwise.inference.sampling import require_whole
    from shelfwise.models.shelf_hmm.states import thresholds

    threshold, is_given = arguments.threshold, hasattr(arguments, "threshold_is_given")
    if (arguments.visit_cost, arguments.miss_cost) != (None, None):
        if is_given:
            raise InputError("--visit-cost and --miss-cost set the threshold. Give those or --threshold.")
        threshold = thresholds.for_costs(arguments.visit_cost, arguments.miss_cost)
    elif arguments.budget is not None and not is_given:
        threshold = thresholds.LOWEST
    thresholds.check_threshold(threshold)
    thresholds.check_budget(arguments.budget, threshold)
    if arguments.delisted_after is not None:
        require_whole("--delisted-after", arguments.delisted_after, 1)
    return {
        "threshold": threshold,
        "budget": arguments.budget,
        "delisted_after": arguments.delisted_after,
        "cores": arguments.cores,
        "progress": not arguments.quiet,
    }


@contextmanager
def _dask_client(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask. Install shelfwise with its dask extra.") from None
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError):
        raise InputError(f"No Dask scheduler answers at {address}. Check the address, as in tcp://HOST:8786.") from None
    try:
        yield client
    finally:
        with suppress(OSError):  # a scheduler that is lost cannot be told
            client.close(timeout=5)
