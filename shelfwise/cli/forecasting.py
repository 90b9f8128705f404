"""The commands that forecast, test forecasts, and order by them."""

from argparse import Namespace

from shelfwise.cli.arguments import reading_options
from shelfwise.cli.inputs import model_and_sampling, read_beside_sales, running, shelf_fits, whole_sales
from shelfwise.cli.messages import INCOMPLETE, LOWER_BOUND, say
from shelfwise.data.errors import InputError
from shelfwise.data.output import write_csv
from shelfwise.data.readers.inspections import read_inspections
from shelfwise.retail.orders.all_shelves import order_tonight
from shelfwise.retail.orders.policy import SETTINGS


def forecast(arguments: Namespace) -> int:
    fits, path = shelf_fits(arguments.fits, arguments.out), arguments.out / "forecast.csv"
    options = {x: getattr(arguments, x) for x in ("interval", "seed", "cores")} | {"progress": not arguments.quiet}
    table = fits.forecast(
        arguments.periods if arguments.future is None else arguments.future, **options, **reading_options(arguments)
    )
    verdicts, calendar = fits.verdicts()[["product", "converged"]], fits.store.like.calendar
    write_csv(path, table.merge(verdicts), calendar.date_format)
    first, last = map(calendar.label, table["date"].agg(["min", "max"]))
    counted = " or ".join(table["quantity"].unique())
    print(f"Forecast {counted} for {len(table.groupby(['store', 'product'])):,} series, from {first} to {last}.")
    if next(fits.store.blocks()).has_lower_bound:
        print(LOWER_BOUND)
    print(f"Written to {path}")
    return 0


def plan(arguments: Namespace) -> int:
    if not arguments.fits.is_dir():
        raise InputError(f"{arguments.fits}: a plan is kept in a folder. Give the 'fits' folder of detect.")
    shelf_fits(arguments.fits, arguments.fits).keep_plan(arguments.plan)
    print(f"The plan is kept in {arguments.fits}. Forecasts and orders from there will follow it.")
    return 0


def order(arguments: Namespace) -> int:
    fits, settings = shelf_fits(arguments.fits, arguments.out), {x: getattr(arguments, x) for x in SETTINGS}
    if arguments.replay is not None:
        replay = fits.replay_orders(
            arguments.replay, arguments.stock, seed=arguments.seed, progress=not arguments.quiet, **settings
        )
        write_csv(path := arguments.out / "replay.csv", replay.periods.round({"cost": 2}), "%Y-%m-%d")
        print(f"{replay}\nWritten to {path}")
        return 0
    given = {"counted": arguments.counted, "future": arguments.future, "sales": None}
    table, absent, stock = order_tonight(
        fits.store, fits.folder, arguments.stock, settings, **given, **running(arguments)
    )
    print(stock.describe())
    rounded = table.round({"demand": 1, "lost": 2, "fill_rate": 3, "left": 1, "waste": 2, "cost": 2, "on_hand": 1})
    write_csv(path := arguments.out / "orders.csv", rounded, "%Y-%m-%d")
    sums = table[["order", "demand", "lost", "waste", "cost"]].sum(min_count=1)
    print(f"Order {table['order'].sum():,.0f} units, for {(table['order'] > 0).sum():,} of {len(table):,} shelves.")
    is_blind = table["lower_bound"].any()
    if sums["demand"] > 0 and not is_blind:
        waste, cost = f", waste {sums['waste']:,.0f} units" * bool(sums["waste"]), f", and cost {sums['cost']:,.2f}"
        met = f"That should meet {1 - sums['lost'] / sums['demand']:.1%} of demand until the next order arrives"
        print(f"{met}{waste}{cost * (arguments.holding is not None)}.")
    if size := fits.store.like.reading.conventions.get("unit_size"):
        print(f"A unit is a step of {size:g}.")
    if is_blind:
        print(f"{LOWER_BOUND} The orders may then be too small, so no fill rate is promised.")
        print("Each night's stock is kept in the fits' folder, and the next detect into that folder learns from it.")
    if noted := (table["note"] != "").sum():
        print(f"{noted:,} shelves have a note. Read it before ordering.")
    if doubtful := table.loc[~table["converged"] & table["order"].notna(), "product"].nunique():
        say(f"warning: {doubtful} products' fits had not converged. orders.csv marks them.")
    if len(absent):
        print(f"{len(absent):,} shelves are not in the stock, and have no order. not_in_stock.csv lists them.")
    write_csv(arguments.out / "not_in_stock.csv", absent)
    print(f"Written to {path}")
    return INCOMPLETE if len(absent) or table["order"].isna().any() else 0


def backtest(arguments: Namespace) -> int:
    from shelfwise.diagnostics import backtests

    (model, sampling), sales = model_and_sampling(arguments), whole_sales(arguments)
    options = {
        x: getattr(arguments, x) for x in ("periods", "origins", "history", "refit", "known", "plan", "seed", "cores")
    }
    if arguments.inspections is not None:
        options["inspections"] = read_beside_sales(read_inspections, arguments.inspections, sales.reading)
    found = backtests.backtest(model, sales, **options, **sampling, progress=not arguments.quiet)
    tables = {"backtest": found.by("origin"), "backtest_products": found.by("product"), "backtest_rows": found.rows}
    for name, table in tables.items():
        write_csv(arguments.out / f"{name}.csv", table, sales.calendar.date_format)
    print(f"{found}\nWritten to {arguments.out / 'backtest.csv'}")
    return 0
