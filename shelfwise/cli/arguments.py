"""The command line's grammar. It imports nothing heavy, so that --help is instant."""

import argparse
import os
from pathlib import Path
from typing import Any, NoReturn

from shelfwise.data.errors import InputError
from shelfwise.version import __version__

_READING: dict[str, dict[str, Any]] = {
    "encoding": {"metavar": "NAME", "help": "the code page, such as cp1251"},
    "sheet": {"metavar": "NAME", "help": "the sheet of a workbook, or the file in a zip"},
    "date_order": {"choices": ["dmy", "mdy", "ymd"], "help": "settles 03/04/2024"},
    "decimal": {"choices": [".", ","], "metavar": "MARK", "help": "the decimal mark, . or , (settles 1,234)"},
    "values": {"metavar": "NAME", "help": "what a column per period holds: units, tickets, in_stock or out_of_stock"},
    "period": {
        "choices": ["hour", "day", "week", "fortnight", "four_weeks", "month", "quarter"],
        "help": "default: told from the dates",
    },
    "absent": {"choices": ["auto", "zero", "missing"], "help": "a row left out; auto is zero if the store traded"},
    "start": {"choices": ["first_sale", "first_row"], "help": "where a series begins (default: first_sale)"},
    "schedule": {
        "choices": ["infer", "columns", "ignore"],
        "help": "when products are on sale: from the sales (default), from open and listed columns only, or always",
    },
    "returns": {"choices": ["ignore", "net", "error"], "help": "negative quantities (default: ignore)"},
    "duplicates": {"choices": ["error", "sum", "drop", "last"], "help": "repeated rows (default: error)"},
    "unit_size": {"type": float, "metavar": "SIZE", "help": "count weighed goods in steps of this size"},
    "stock_at": {"choices": ["opening", "closing"], "help": "when the stock was counted (default: told from it)"},
    "header": {"metavar": "A,B", "help": "the columns' names in order, for a file that has no header"},
    "first_date": {"metavar": "DATE", "help": "of the earliest period, where periods are only numbered"},
    "timezone": {"metavar": "ZONE", "help": "the shop's, as in Europe/Paris or UTC-8; or STORE=ZONE,STORE=ZONE"},
    "day_ends": {"metavar": "HH:MM", "help": "sales before this time count for the day before"},
    "sales_sign": {"choices": ["positive", "negative"], "help": "negative for a ledger of stock movements"},
    "pack_sizes": {"metavar": "UNIT=N,...", "help": "how many singles a unit holds, as in Box=12 or COLA:Box=24"},
    "cancelled": {"choices": ["skip", "keep"], "help": "lines marked void, cancelled or failed (default: skip)"},
    "outliers": {"choices": ["omit", "keep"], "help": "keep confirms a wild value, a stray date or a short last week"},
    "max_gap": {"type": int, "metavar": "DAYS", "help": "the longest gap between dates to accept (default: 1096)"},
}
BEYOND_THE_PAPER = {
    "depletion": "a shelf empties by selling (default: on for units, as are the next three)",
    "supply": "a product that is silent in other stores is likelier to be out",
    "traffic": "a store's other products show how busy it was",
    "drift": "the level of demand moves",
    "bulk": "now and then a customer buys in bulk (default: on)",
    "pool": "products learn from one another, by store, category and chain (default: on)",
    "calibrate": "inspections teach the parameters, as well as their own periods (default: on)",
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(**options, allow_abbrev=False)  # a later option would break an abbreviation

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")


class _Given(argparse.Action):
    """Also notes that the option was given, which its default value cannot show."""

    def __call__(self, parser: Any, arguments: argparse.Namespace, value: Any, option: Any = None) -> None:
        vars(arguments).update({self.dest: value, f"{self.dest}_is_given": True})


def _column(text: str) -> tuple[str, str]:
    ours, equals, theirs = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"write {text!r} as OURS=THEIRS, as in units=Qty")
    return ours.strip(), theirs


def _path(text: str) -> Path:
    """A shell leaves the ~ in --out=~/x as it is."""
    return Path(os.path.expanduser(text))  # noqa: PTH111, since Path.expanduser raises for a name such as ~$book.xlsx


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


def threshold(text: str) -> float | str:
    return text if text == "most_likely" else float(text)


def reading_options(arguments: argparse.Namespace) -> dict[str, Any]:
    given = {name: getattr(arguments, name, None) for name in (*_READING, "carry_price")}
    given["columns"] = dict(arguments.column) or None
    return {name: value for name, value in given.items() if value is not None}


def _add_reading(command: argparse.ArgumentParser, only: tuple[str, ...] = ()) -> None:
    group = command.add_argument_group("reading the file")
    group.add_argument(
        "--column",
        type=_column,
        action="append",
        default=[],
        metavar="OURS=THEIRS",
        help="name a column, or with OURS= say there is none; repeatable",
    )
    for name in only or _READING:
        group.add_argument(f"--{name.replace('_', '-')}", **_READING[name])
    if not only:
        blank = {"dest": "carry_price", "help": "leave blank prices blank"}
        group.add_argument("--no-carry-price", action="store_const", const=False, **blank)  # type: ignore[arg-type]


def _add_scoring(command: argparse.ArgumentParser) -> None:
    command.add_argument("--out", type=_path, required=True, metavar="DIR", help="the folder to write to")
    command.add_argument(
        "--threshold",
        type=threshold,
        default=0.5,
        action=_Given,
        metavar="P",
        help="alert above this (default: 0.5), or most_likely",
    )
    command.add_argument("--visit-cost", type=float, metavar="X", help="with --miss-cost, sets the threshold")
    command.add_argument("--miss-cost", type=float, metavar="X", help="what an empty shelf costs if nobody goes")
    command.add_argument("--budget", type=float, metavar="N", help="alert on at most N shelves in an average day")
    command.add_argument(
        "--delisted-after", type=int, metavar="N", help="zeros in a row that mean out of season or delisted"
    )
    _add_running(command)


def _add_running(command: argparse.ArgumentParser) -> None:
    command.add_argument("--cores", type=int, metavar="N", help="default: all")
    command.add_argument("--quiet", action="store_true", help="show no progress")


def _add_method(command: argparse.ArgumentParser, default: str | None = "nuts") -> None:
    chosen = default or "nuts for the paper's model, and for the default one if it takes about a minute"
    meaning = f"fast is approximate (default: {chosen})"
    command.add_argument("--method", choices=["nuts", "fast"], default=default, help=meaning)
    command.add_argument("--seed", type=int, default=0, metavar="N", help="default: 0")


def _add_model(command: argparse.ArgumentParser) -> None:
    model = command.add_argument_group("the model")
    model.add_argument(
        "--states", type=int, metavar="N", help="3 or more choose the paper's model, which has 3 by default"
    )
    model.add_argument("--emission", choices=["auto", "binomial", "negative_binomial", "poisson"], default="auto")
    model.add_argument(
        "--covariates", type=_names, metavar="A,B", help="default: price, holiday, promotion, weekday, hour"
    )
    model.add_argument(
        "--transition-covariates", type=_names, metavar="A,B", help="of the paper's model, where the default is price"
    )
    for name, meaning in BEYOND_THE_PAPER.items():
        model.add_argument(f"--{name}", action=argparse.BooleanOptionalAction, help=meaning)
    model.add_argument(
        "--paper", action="store_true", help="the paper's own model: no stock, nor any of those seven, unless named"
    )
    meaning = "use columns of stock, deliveries and in-stock flags (default: on, where the sales have them)"
    model.add_argument("--stock-book", dest="stock", action=argparse.BooleanOptionalAction, help=meaning)
    model.add_argument("--draws", type=int, metavar="N", help="per chain (default: 1000 for nuts, 100 for fast)")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="shelfwise", description="Find empty shelves from point-of-sale data, and plan for them.")
    parser.set_defaults(module="detection")
    parser.add_argument("--version", action="version", version=f"shelfwise {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=purpose, description=purpose.capitalize() + ".")

    demo = command("demo", "detect empty shelves in built-in simulated sales")
    demo.add_argument(
        "--out", type=_path, default=Path("shelfwise-demo"), metavar="DIR", help="default: shelfwise-demo"
    )
    _add_method(demo, None)
    demo.set_defaults(module="demo")

    detect = command("detect", "fit every product, and write probabilities, alerts and a report")
    detect.add_argument("sales", type=_path, metavar="SALES")
    _add_scoring(detect)
    detect.add_argument("--train-until", metavar="DATE", help="fit on periods up to this YYYY-MM-DD; all are scored")
    detect.add_argument(
        "--inspections", type=_path, metavar="FILE", help="known states in fitting; later ones test the alerts"
    )
    _add_amount(detect, "margin", "on one unit, for ranking by margin lost rather than by revenue")
    _add_method(detect, None)
    detect.add_argument("--scheduler", metavar="ADDRESS", help="fit on this Dask cluster")
    _add_model(detect)
    _add_reading(detect)

    score = command("score", "score new periods from saved fits, without refitting")
    score.add_argument("fits", type=_path, metavar="FITS", help="a fits folder, which is updated, or a saved fit")
    score.add_argument("sales", type=_path, metavar="NEW_SALES")
    _add_scoring(score)
    _add_amount(score, "margin", "on one unit, for ranking by margin lost rather than by revenue")
    _add_reading(score)

    undo = command("undo", "take back the last night that was scored")
    undo.add_argument("fits", type=_path, metavar="FITS", help="the fits folder, or saved fit, that score was given")

    for own in (detect, score):
        own.add_argument(
            "--products", type=_path, metavar="FILE", help="descriptions and aisles for today.html; they are kept"
        )

    plan = command("plan", "keep coming promotions and prices with the fits, for forecasts and orders")
    plan.set_defaults(module="forecasting")
    plan.add_argument("fits", type=_path, metavar="FITS", help="the fits folder that detect wrote")
    plan.add_argument("plan", type=_path, metavar="FILE", help="dates, with any of store, product, promotion and price")

    forecast = command("forecast", "forecast demand, sales and empty shelves from saved fits")
    order = command("order", "say how much to order tonight for each shelf, from saved fits and the stock")
    for own in (forecast, order):
        own.set_defaults(module="forecasting")
        own.add_argument("fits", type=_path, metavar="FITS", help="the fits folder that detect wrote, or a saved fit")
        own.add_argument("--out", type=_path, required=True, metavar="DIR", help="the folder to write to")
        own.add_argument("--seed", type=int, default=0, metavar="N", help="default: 0")
        _add_running(own)
    for own in (score, undo, plan, forecast, order):
        own.add_argument(
            "--import", dest="modules", action="append", metavar="MODULE", help="has your own terms' classes"
        )
    ahead = forecast.add_mutually_exclusive_group(required=True)
    ahead.add_argument("--periods", type=int, metavar="N", help="how many, after the last that was scored")
    ahead.add_argument("--future", type=_path, metavar="FILE", help="the coming dates, with prices or other covariates")
    forecast.add_argument("--interval", type=float, default=0.9, metavar="P", help="default: 0.9")
    _add_reading(forecast, ("encoding", "sheet", "date_order", "decimal", "duplicates"))
    _add_order(order)
    _add_backtest(command("backtest", "score forecasts from past dates against what then sold"))

    check = command("check", "show how a file is understood")
    check.add_argument("file", type=_path, metavar="FILE")
    check.add_argument("--print", action="store_true", help="write only the cleaned table, as CSV")
    check.add_argument(
        "--kind", choices=["sales", "inspections", "audits", "stock"], help="default: told from the columns"
    )
    _add_reading(check)
    _add_audit(command("audit", "list the shelves worth a visit today, best first"))
    _add_reorder(command("reorder", "set each series' reorder point to meet a fill rate"))
    _add_substitution(command("substitution", "say where a missing product's customers go, and what that costs"))
    _add_season(command("season", "set one order for a whole season, for each shelf"))
    return parser


def _amount_or_file(text: str) -> float | Path:
    try:
        return float(text)
    except ValueError:
        return _path(text)


def _add_planning(command: argparse.ArgumentParser) -> None:
    command.set_defaults(module="planning")
    command.add_argument("sales", type=_path, metavar="SALES")
    command.add_argument("--out", type=_path, required=True, metavar="DIR", help="the folder to write to")
    command.add_argument(
        "--probabilities",
        type=_path,
        metavar="FILE",
        help="probabilities.csv from detect or score; for reorder, demand.csv is better",
    )
    _add_method(command)
    _add_running(command)
    _add_reading(command)


def _add_amount(command: argparse.ArgumentParser, name: str, what: str, **options: Any) -> None:
    text = f"{what}; or a file with columns product (or store, or both) and {name.replace('-', '_')}"
    command.add_argument(f"--{name}", type=_amount_or_file, metavar="X", help=text, **options)


def _add_order(command: argparse.ArgumentParser) -> None:
    columns = (
        "with store, product, on_hand, and any deliveries, packs and so on; `check --kind stock` shows how it is read"
    )
    command.add_argument("--stock", type=_path, required=True, metavar="FILE", help=columns)
    command.add_argument("--counted", action="store_true", help="on_hand is certain, and no figure of a stock book")
    _add_amount(command, "lead-time", "whole periods before an order arrives; days, for hourly fits")
    _add_amount(command, "review", "periods from this order to the next (default: 1)")
    _add_amount(command, "target", "the fill rate to meet, such as 0.95")
    _add_amount(command, "holding", "in place of a target, the cost of a unit left after a period")
    _add_amount(command, "shortage", "with --holding, the cost of a unit of demand that is not met")
    _add_amount(command, "pack", "orders are a multiple of this (default: 1)")
    _add_amount(command, "minimum", "the fewest units that can be ordered at all (default: 0)")
    for name, meaning in (("order", "on whose nights orders are placed"), ("delivery", "on which they can arrive")):
        command.add_argument(f"--{name}-days", metavar="DAYS|FILE", help=f"the weekdays {meaning}, as in Mon,Thu")
    _add_amount(command, "shelf-life", "periods in which a unit can be sold (default: it keeps)")
    _add_amount(command, "waste", "the cost of a unit that expires (default: 0)")
    given = command.add_mutually_exclusive_group()
    given.add_argument("--future", type=_path, metavar="FILE", help="coming prices, promotions or other covariates")
    given.add_argument("--replay", type=_path, metavar="SALES", help="run the orders through these later sales instead")


def _add_backtest(command: argparse.ArgumentParser) -> None:
    command.set_defaults(module="forecasting")
    command.add_argument("sales", type=_path, metavar="SALES")
    command.add_argument("--out", type=_path, required=True, metavar="DIR", help="the folder to write to")
    command.add_argument("--periods", type=int, metavar="N", help="to forecast (default: a week, or 4 longer periods)")
    command.add_argument("--origins", type=int, default=4, metavar="N", help="how many forecasts (default: 4)")
    command.add_argument("--history", type=int, metavar="N", help="the most periods to fit (default: all)")
    command.add_argument("--no-refit", dest="refit", action="store_false", help="fit once, as between weekly refits")
    command.add_argument("--known", type=_names, metavar="A,B", help="covariates that are known ahead (default: none)")
    command.add_argument("--plan", type=_path, metavar="FILE", help="promotions and prices, as they were planned")
    command.add_argument("--inspections", type=_path, metavar="FILE", help="score demand, where these show stock")
    _add_method(command, "fast")
    _add_running(command)
    _add_model(command)
    _add_reading(command)


def _add_audit(command: argparse.ArgumentParser) -> None:
    _add_planning(command)
    _add_amount(command, "cost", "of one visit", required=True)
    _add_amount(command, "margin", "on one unit", required=True)
    command.add_argument("--audits", type=_path, metavar="FILE", help="past audits: zeros, out_of_stock")
    command.add_argument("--budget", type=int, metavar="N", help="the most visits (default: all that pay)")
    command.add_argument("--horizon", type=int, metavar="N", help="periods over which a visit saves (default: 7 days)")
    command.add_argument(
        "--pool",
        choices=["series", "product", "store", "none"],
        default="series",
        help="what has its own parameters (default: series)",
    )
    command.add_argument(
        "--formula",
        choices=["filter", "paper"],
        help="for the chance of an empty shelf (default: paper for hourly sales or with a fixed P(OOS), else filter)",
    )
    command.add_argument(
        "--prior-oos",
        type=float,
        metavar="P",
        help="fix the paper's P(OOS) (default: learned from --audits; without, 0.2 by the hour and 0.8 by the day)",
    )


def _add_reorder(command: argparse.ArgumentParser) -> None:
    _add_planning(command)
    _add_amount(command, "target", "the fill rate to meet, such as 0.95", required=True)
    _add_amount(command, "lead-time", "periods from an order to its arrival", required=True)
    _add_amount(command, "lead-time-sd", "how much the lead time varies (default: 0)")
    command.add_argument("--lead-time-unit", choices=["periods", "hours", "days", "weeks"], help="default: periods")
    _add_amount(command, "review", "periods from one chance to order to the next (default: 1)", default=1)
    _add_amount(command, "pack", "orders are rounded up to a multiple of this (default: 1)", default=1)
    _add_amount(command, "open-orders", "the most that may be outstanding (default: any)")
    meaning = "the fits folder of detect (default: a fast fit of these sales); or forecast.csv, for its means alone"
    command.add_argument("--forecast", type=_path, metavar="FITS", help=meaning)
    command.add_argument(
        "--steady", action="store_true", help="no forecast: the whole history's demand, in every period"
    )
    command.add_argument("--weekdays", action="store_true", help="let steady demand differ by weekday, and by hour")
    _add_amount(command, "stock", "on hand today, to say how much to order now")
    _add_amount(command, "on-order", "units not yet delivered (default: as in the --stock file, or 0)")
    _add_amount(command, "order-up-to", "S (default: that of least cost)")
    _add_amount(command, "holding", "cost of a unit for a period (default: 1)", default=1.0)
    _add_amount(command, "order-cost", "cost of an order (default: 0)", default=0.0)
    command.add_argument(
        "--probability", type=float, metavar="P", help="meet the target with this chance, not on average"
    )
    command.add_argument("--inspections", type=_path, metavar="FILE", help="which periods were out of stock")
    command.add_argument("--distribution", choices=["negative_binomial", "poisson"], default="negative_binomial")
    command.add_argument("--stockouts", choices=["censored", "missing", "ignore"], default="censored")


def _add_choices(command: argparse.ArgumentParser, table: str) -> None:
    command.set_defaults(module="choices")
    command.add_argument("source", type=_path, metavar="SOURCE", help=f"the fits folder of detect; or {table}")
    command.add_argument("--out", type=_path, required=True, metavar="DIR", help="the folder to write to")
    command.add_argument("--seed", type=int, default=0, metavar="N", help="default: 0")
    command.add_argument("--import", dest="modules", action="append", metavar="MODULE", help="has your own terms")
    _add_running(command)
    _add_reading(command, ("encoding", "sheet", "date_order", "decimal", "duplicates", "stock_at"))


def _add_substitution(command: argparse.ArgumentParser) -> None:
    _add_choices(command, "a category's sales with their opening stock")
    which = command.add_mutually_exclusive_group()
    which.add_argument("--category", metavar="NAME", help="only the products that have this in their column category")
    which.add_argument("--products", type=_names, metavar="A,B", help="default: all")
    _add_amount(command, "margin", "on one unit, for the net cost of a stockout")
    command.add_argument("--nests", metavar="COLUMN", help="groups within which customers switch first (default: one)")
    command.add_argument("--covariates", type=_names, default=[], metavar="A,B", help="such as price or promotion")
    meaning = "demand moves by more than chance (default: on for up to 2,000 rows; off is faster, but too sure)"
    command.add_argument("--shocks", action=argparse.BooleanOptionalAction, help=meaning)
    meaning = "draws of the empty shelves and the customers, where they are unknown (default: 8)"
    command.add_argument("--imputations", type=int, default=8, metavar="N", help=meaning)
    command.add_argument("--draws", type=int, metavar="N", help="per chain")


def _add_season(command: argparse.ArgumentParser) -> None:
    _add_choices(command, "past seasons' units and opening stock")
    _add_amount(command, "price", "that a unit sells for", required=True)
    _add_amount(command, "wholesale", "that a unit costs", required=True)
    _add_amount(command, "clearance", "that a unit fetches if it is left over", required=True)
    _add_amount(command, "holding", "cost of holding a unit, as a share of its wholesale price (default: 0)", default=0)
    _add_amount(command, "backlog-cost", "of each customer who waits (default: 0)", default=0)
    _add_amount(command, "backlog", "with fits, the share of customers turned away who wait (default: 0)")
    of_fits = command.add_argument_group("with fits")
    ahead = of_fits.add_mutually_exclusive_group()
    ahead.add_argument("--periods", type=int, metavar="N", help="in the season, after the last that was scored")
    ahead.add_argument("--future", type=_path, metavar="FILE", help="its dates, with prices or other covariates")
    of_fits.add_argument("--substitution", type=_path, metavar="FILE", help="substitution.nc, for those who switch")
