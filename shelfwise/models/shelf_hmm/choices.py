"""What a `ShelfHMM`'s settings come to for one product: the emission, the terms, and how its columns are coded."""

import dataclasses
import re
import warnings
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from shelfwise.data.availability.sell_outs import BOOK_COLUMNS, STOCK_COLUMNS, is_noise, units_to_sell
from shelfwise.data.calendar import PERIODS, Calendar
from shelfwise.data.cleaning.holidays import HOLIDAY
from shelfwise.data.cleaning.promotions import PROMOTION, as_flags, is_promotion_heading
from shelfwise.data.errors import DataWarning, InputError
from shelfwise.data.tables import COUNTS, KEYS, Sales
from shelfwise.kernels.shelf.arrays import Structure
from shelfwise.models.shelf_hmm.design import default_priors
from shelfwise.models.shelf_hmm.design.encoding import USUAL, Encoding, Learned
from shelfwise.models.shelf_hmm.design.families import FAMILIES
from shelfwise.models.shelf_hmm.design.grid import labels_of
from shelfwise.models.shelf_hmm.design.layout import Layout
from shelfwise.models.shelf_hmm.design.learning import periods_to_learn_from, with_learned
from shelfwise.models.shelf_hmm.design.moving_layout import layout_of
from shelfwise.models.shelf_hmm.design.multiples import find_multiple
from shelfwise.models.shelf_hmm.model import EPSILON, PRIORS
from shelfwise.models.shelf_hmm.product_columns import ProductColumns
from shelfwise.models.shelf_hmm.settings import ShelfSettings
from shelfwise.models.shelf_hmm.terms import Covariate, Season, Term
from shelfwise.models.shelf_hmm.terms.base import ColumnTerm
from shelfwise.models.shelf_hmm.terms.book import TrueStock
from shelfwise.models.shelf_hmm.terms.clock import Clock
from shelfwise.models.shelf_hmm.terms.covariate import contrasts
from shelfwise.models.shelf_hmm.terms.curves import DayShape, DefaultSeason
from shelfwise.models.shelf_hmm.terms.holidays import Anniversaries, NamedHolidays
from shelfwise.models.shelf_hmm.terms.neighbours import LIFT, NeighbourLift
from shelfwise.models.shelf_hmm.terms.periods import CALENDAR_COLUMNS, MULTIPLE
from shelfwise.models.shelf_hmm.terms.signals import SIGNALS
from shelfwise.models.shelf_hmm.terms.spell import SpellLength
from shelfwise.models.shelf_hmm.terms.supply import QuietElsewhere

_MOST_CATEGORIES, _MOST_HOLIDAYS = 30, 100
_WITHOUT_STOCK = "To ignore the stock, use stock=False (--no-stock-book)."
_SEASON_DAYS = 546  # until half of the year has come round again, a season cannot be told from a moving level
_SEASON_WAVES = 3
_CALENDAR_PERIODS = {"hour": ("hour",), "weekday": ("hour", "day"), "month": PERIODS}

_BULK_TIMES = 3  # a count of so many times the store's ninth decile, and so many more, suggests bulk purchases
_MOST_SOLD_OUT = 0.95  # of the periods with a sale
_FEWEST_ZEROS = 3  # that a flag's periods should have had by chance, for their lack to show something


class Choice(NamedTuple):
    """A model whose terms have yet to learn from the sales."""

    structure: Structure
    encoding: Encoding
    drift: bool | None  # None for the paper's


def learn_layout(model: ShelfSettings, sales: Sales, emission: str | None = None, paper_for: str = "") -> Layout:
    """Choose one product's model, and let its terms learn from its sales."""
    product = ProductColumns.of(sales)
    structure, encoding, drift = choose_model(model, product, emission or choose_emission(model, product), paper_for)
    periods = periods_to_learn_from(encoding, sales, encoding.starting(product.stores))
    return layout_of(structure, with_learned(encoding, periods), drift)


def require_a_sale(product: ProductColumns) -> None:
    if not (product.sold > 0).any():
        raise InputError(
            f"{product.source}: product {product.name!r} has no sale to learn from. Fit on periods in which it sold."
        )


def choose_emission(model: ShelfSettings, product: ProductColumns) -> str:
    has_tickets = product.in_every_store("tickets") and product.in_every_store("store_tickets")
    if model.emission == "binomial" and not has_tickets:
        raise InputError(
            f"{product.source}: the binomial needs 'tickets' and 'store_tickets' in every store. "
            "Add them, or use negative_binomial on units."
        )
    if model.emission != "auto":
        return model.emission
    if has_tickets and model.prefers_binomial(product.columns):
        return "binomial"
    return "negative_binomial"


def choose_model(model: ShelfSettings, product: ProductColumns, emission: str, paper_for: str = "") -> Choice:
    """Give the default, unless the binomial, a setting, or what `paper_for` names needs the paper's."""
    family = FAMILIES[emission]
    paper_for = model.only_in_paper or ("the binomial" if family.has_trials else paper_for)
    encoding = choose_encoding(model, product, emission, is_moving=not paper_for)
    has_tail = emission == "negative_binomial" and model.bulk is not False
    if not paper_for:
        epsilon = model.epsilon or EPSILON
        return Choice(Structure(2, 1, family.code, False, epsilon, has_tail), encoding, model.drift is not False)

    of_default = [name for name in dict(model.priors) if name in PRIORS and name not in default_priors.DEFAULTS]
    if asked := ["drift=True"] if model.drift else [f"a prior for {x!r}" for x in of_default if x != "season_effect"]:
        raise InputError(
            f"{product.source}: {paper_for} needs the paper's model, and {asked[0]} needs the default one, whose "
            "demand moves. Leave out one of the two."
        )
    for_counts = default_priors.COUNT_EPSILON["hour" if Clock() in encoding.terms else "day"]
    epsilon = model.epsilon or (default_priors.BINOMIAL_EPSILON if family.has_trials else for_counts)
    bulk = has_tail and (model.bulk or (not model.paper and _has_bulk(product.rows, encoding.count_column)))
    shape = model.states or 3, int(model.has_oos_state), family.code, model.initial == "stationary"
    return Choice(Structure(*shape, epsilon, bool(bulk)), encoding, None)


def _has_bulk(rows: pd.DataFrame, column: str) -> bool:
    sold = rows[rows[column] > 0].groupby("store", observed=True)[column]
    return bool((sold.max() >= _BULK_TIMES * (sold.quantile(0.9, interpolation="lower") + 1)).any())


def choose_encoding(model: ShelfSettings, product: ProductColumns, emission: str, is_moving: bool) -> Encoding:
    has_trials = FAMILIES[emission].has_trials
    has_traffic = product.in_every_store("store_tickets")
    if model.exposure and not has_traffic:
        raise InputError(f"{product.source}: exposure=True needs 'store_tickets' in every store. Add them.")
    exposed = has_trials or (has_traffic and model.exposure is not False)
    stock_columns = _stock_columns(product) if model.uses_stock(product.columns) else []
    book_is_noise = bool(stock_columns) and is_noise(product.rows)

    terms = choose_terms(model, product, emission, is_moving, has_book=bool(stock_columns) and not book_is_noise)
    categories, flags, usual = _learn_columns(dict.fromkeys(x for term in terms for x in term.sources), product)
    if NamedHolidays() in terms:  # a product borrows the effects of those that it has not seen
        every_name = product.table.rows[HOLIDAY].astype("category").cat.categories
        categories[HOLIDAY] = sorted({*categories[HOLIDAY], *labels_of(every_name.to_numpy()).tolist()})
    for name in flags:
        if name in _named(model):
            _follows_sales(product, name, "It is used all the same.")
    if exposed and not has_trials:
        usual["store_tickets"] = {}, float(np.nanmean(product.columns["store_tickets"]))
    count_column = "tickets" if has_trials or not product.has_values("units") else "units"
    if is_moving:
        usual[MULTIPLE] = {}, find_multiple(product.columns[count_column])
    if stock_columns:
        usual["book_is_sound"] = _sound_books(product, book_is_noise), 1.0
    encoding = Encoding(
        calendar=product.table.calendar,
        count_column=count_column,
        exposure_column="store_tickets" if exposed else None,
        has_trials=has_trials,
        from_first_sale=product.table.from_first_sale,
        categories=categories,
        flags=flags,
        terms=(),
        labels=(),
        learned={USUAL: usual},
        optional=[x for x in (PROMOTION, LIFT) if x in usual and x not in _named(model)] + stock_columns,
        stock_columns=stock_columns,
    )
    # A column that only ever has one category gives a contrast with nothing.
    terms = [x for x in terms if not isinstance(x, ColumnTerm) or x.labels(encoding.levels.get(x.name))]
    return dataclasses.replace(encoding, terms=tuple(terms))


def choose_terms(
    model: ShelfSettings, product: ProductColumns, emission: str, is_moving: bool, has_book: bool
) -> list[Term]:
    """Give those that the settings stand for, and then the user's."""
    covariates = _default_covariates(model, product) if model.covariates is None else model.covariates
    terms: list[Term] = [Covariate(name) for name in covariates]
    if is_moving and model.covariates is None and HOLIDAY in covariates and not product.is_numeric(HOLIDAY):
        terms[covariates.index(HOLIDAY)] = NamedHolidays()
    if model.transition_covariates is not None:
        terms += [Covariate(name, on="transition") for name in model.transition_covariates]
    elif product.has_values("price") and model.states != 1 and not is_moving:
        terms.append(Covariate("price", on="transition"))
    if product.has_values(LIFT) and not model.paper and LIFT not in _named(model):
        terms.append(NeighbourLift())
    if product.period == "hour" and model.has_oos_state:
        terms.append(Clock())

    signals = choose_signals(model, product, emission)
    terms += [SIGNALS[name] for name in signals]
    if "depletion" in signals:
        terms.append(SpellLength())
    if is_moving and product.period == "hour" and "supply" in signals:
        terms.append(QuietElsewhere())
    if is_moving and Covariate("hour") in terms:
        terms.append(DayShape())
    if has_book and (product.has_values("stock") or product.has_values("received")):
        terms.append(TrueStock())

    # The stores' whole history counts, since a newer product borrows its season.
    may_have_season = is_moving and model.drift is not False and product.days_of_history >= _SEASON_DAYS
    if may_have_season and model.covariates is None and not any(isinstance(term, Season) for term in model.terms):
        terms.append(_season(product.table.calendar))
    if may_have_season and model.covariates is None and product.table.calendar.days <= 7:
        terms.append(Anniversaries())
    return list(dict.fromkeys([*terms, *model.terms]))


def _season(calendar: Calendar) -> Season:
    """Weeks and months are few enough for each of the year's to have a level of its own, as Christmas week needs."""
    season = DefaultSeason(waves=_SEASON_WAVES if calendar.days <= 1 else int(366 / calendar.days / 2))
    if calendar.days > 1:
        season.is_shared = True
    return season


def _stock_columns(product: ProductColumns) -> list[str]:
    source = product.source
    if product.table.reading.stock_doubt:
        raise InputError(f"{source}: {product.table.reading.stock_doubt} {_WITHOUT_STOCK}")
    found = [name for name in dict.fromkeys(STOCK_COLUMNS + BOOK_COLUMNS) if name in product.columns]
    if not {*found} - {"counted"} or not product.has_values("units"):
        raise InputError(
            f"{source}: stock=True (--stock-book) needs 'units', and a column 'stock', 'received', 'in_stock' or "
            "'out_of_stock'. Add them, or leave it out."
        )
    for name in {*found} & {*BOOK_COLUMNS}:
        if not product.is_numeric(name) or (name == "counted" and not _is_flag(product.columns[name])):
            wanted = "1 where the stock was counted, and else 0" if name == "counted" else "a number of units"
            raise InputError(f"{source}: column {name!r} must hold {wanted}. Mend or rename it. {_WITHOUT_STOCK}")
    return found


def _sound_books(product: ProductColumns, book_is_noise: bool) -> dict[str, float]:
    """By store: -1 for a book of noise, and 0 for one that is stuck at zero.

    That looks like a shelf that always sells out, whose demand has no limit.
    """
    if book_is_noise:
        warnings.warn(
            f"{product.source}: the stock of {product.name!r} neither falls with its sales nor limits them, "
            "so it is not used. Check the column.",
            DataWarning,
            stacklevel=2,
        )
        return dict.fromkeys(product.stores, -1.0)
    units = product.columns["units"]
    selling = product.total_by_store(units > 0)
    sold_out = product.total_by_store((units > 0) & (units == units_to_sell(product.rows)))
    stuck = [product.stores[at] for at in np.flatnonzero(sold_out > _MOST_SOLD_OUT * selling)]
    if stuck:
        warnings.warn(
            f"{product.source}: by its stock, {product.name!r} sold out in nearly every period in "
            f"{len(stuck):,} stores, such as {stuck[0]!r}. That sets no upper limit, so their sales stand for demand. "
            "Check the book; if it is right, order more.",
            DataWarning,
            stacklevel=2,
        )
    return dict.fromkeys(stuck, 0.0)


def as_modelled(model: ShelfSettings, sales: Sales) -> Sales:
    """Mark the sales' stock as used or ignored, and turn promotions that are given as text into a flag.

    The text stays if the user has asked for that column, or if no row is without a promotion. Each label then has its
    own effect.
    """
    rows = sales.rows
    if PROMOTION in rows and PROMOTION not in _named(model):
        flags = as_flags(rows[PROMOTION])
        if not flags.all():
            rows = rows.assign(**{PROMOTION: flags})
    return dataclasses.replace(sales, rows=rows, trading=None, ignores_stock=not model.uses_stock(rows.columns))


def always_promoted(sales: Sales) -> list[str]:
    """Give the products whose promotions `as_modelled` would keep as text, if each were alone."""
    rows = sales.rows
    if PROMOTION not in rows or pd.api.types.is_numeric_dtype(rows[PROMOTION]):
        return []
    is_always = as_flags(rows[PROMOTION]).groupby(rows["product"], observed=True).all()
    return list(is_always.index[is_always])


def _named(model: ShelfSettings) -> list[str]:
    """The columns that the user asked for."""
    return [
        *(model.covariates or ()),
        *(model.transition_covariates or ()),
        *(x for y in model.terms for x in y.sources),
    ]


def _is_flag(values: np.ndarray) -> bool:
    return bool(((values == 0) | (values == 1) | np.isnan(values)).all())


def _learn_columns(
    names: Iterable[str], product: ProductColumns
) -> tuple[dict[str, list[str]], list[str], dict[str, Learned]]:
    """Give the categories of those that hold text, the names of the flags, and what a blank number counts as."""
    categories, flags = {}, []
    usual: dict[str, Learned] = {}
    for name in names:
        if name in CALENDAR_COLUMNS:
            if product.period not in _CALENDAR_PERIODS[name]:
                raise InputError(f"{name!r} cannot be a covariate of sales by {product.period}. Leave it out.")
        elif name in (*KEYS, *COUNTS) or not product.has_values(name):
            usable = [*(x for x in product.columns if x not in (*KEYS, *COUNTS, name)), *CALENDAR_COLUMNS]
            raise InputError(
                f"{product.source}: there is no covariate {name!r}. Choose from: {', '.join(usable)}; or add it."
            )
        elif name == "price":
            usual[name] = _mean_prices(product)
        elif not product.is_numeric(name):
            categories[name] = _categories(product, name)
        elif name == LIFT or _is_flag(product.columns[name]):  # a blank lift too is none
            flags.append(name)
            usual[name] = {}, 0.0
        else:
            usual[name] = {}, 0.0 if name == PROMOTION else float(np.nanmean(product.columns[name]))
    return categories, flags, usual


def _mean_prices(product: ProductColumns) -> Learned:
    totals = product.total_by_store(np.nan_to_num(product.columns["price"]))
    counts = product.total_by_store(product.is_given("price"))
    prices = {product.stores[at]: float(totals[at] / counts[at]) for at in np.flatnonzero(totals > 0)}
    if not prices:
        raise InputError(f"{product.source}: every price is zero. Mend or remove the 'price' column.")
    return prices, float(np.mean(list(prices.values())))


def _categories(product: ProductColumns, name: str) -> list[str]:
    labels: list[str] = np.unique(labels_of(product.columns[name])).tolist()
    if name == HOLIDAY and len(labels) <= _MOST_HOLIDAYS:
        return labels
    if len(labels) > _MOST_CATEGORIES or any(re.fullmatch(r"-?\d+[.,][\d.,]+", label) for label in labels):
        raise InputError(
            f"{product.source}: covariate {name!r} was read as text, with {len(labels)} values such as {labels[-1]!r}. "
            f"Make it all numbers with one decimal mark (--decimal), or at most {_MOST_CATEGORIES} categories."
        )
    return labels


def choose_signals(
    model: ShelfSettings, product: ProductColumns, emission: str, among: Sequence[str] = (*SIGNALS,)
) -> list[str]:
    """Left open, each is on for counts that have what it needs."""
    if model.traffic and emission == "binomial":
        raise InputError("The binomial has the store's tickets already. Leave out traffic=True.")
    if model.paper or emission == "binomial":
        return [name for name in among if getattr(model, name)]
    has_tickets = product.in_every_store("store_tickets") and model.exposure is not False
    has_others = product.units_of_stores > np.nansum(product.sold)
    suits = {
        "traffic": has_others and not has_tickets and product.period in ("hour", "day"),
        "depletion": model.has_oos_state,
        "supply": model.has_oos_state and len(product.stores) > 1,
    }
    return [name for name in among if (suits[name] if getattr(model, name) is None else getattr(model, name))]


def weekdays_of_stores(encoding: Encoding, sales: Sales) -> dict[str, float]:
    """With traffic: the weekday effects, by label, in the units of all that the product's stores sell."""
    if not {SIGNALS["traffic"], weekday := Covariate("weekday")} <= set(encoding.terms):
        return {}
    trading = sales.activity[sales.activity["units"] > 0]
    relative = trading["units"] / trading.groupby("store")["units"].transform("mean")
    by_day = np.log(relative.groupby(trading["date"].dt.day_of_week).mean()).reindex(range(7)).fillna(0.0)
    effects = np.linalg.solve(np.c_[contrasts(7), np.ones(7)], by_day)[:-1]
    return dict(zip(weekday.labels(encoding.levels["weekday"]), effects.tolist(), strict=True))


def usual_covariates(product: ProductColumns, paper: bool = False) -> list[str]:
    columns = [name for name in ("price", "holiday") if product.has_values(name)]
    of_dates = ("weekday", "month", "hour") if paper else ("weekday", "hour")
    return columns + [name for name in of_dates if product.period in _CALENDAR_PERIODS[name]]


def _default_covariates(model: ShelfSettings, product: ProductColumns) -> list[str]:
    covariates = usual_covariates(product, model.paper)
    of_terms = [name for term in model.terms if "demand" in term.predictors for name in term.sources]
    if model.paper or any(map(is_promotion_heading, of_terms)) or not product.has_values(PROMOTION):
        return covariates
    if product.is_numeric(PROMOTION):
        is_usable = not _follows_sales(product, PROMOTION, "It is left out.")
    else:
        is_usable = product.rows[PROMOTION].nunique() <= _MOST_CATEGORIES
    return [*covariates, PROMOTION] if is_usable else covariates


def _follows_sales(product: ProductColumns, column: str, outcome: str) -> bool:
    """Say whether a column is only ever set in periods with a sale, as when it comes from receipts. It warns if so."""
    sold = product.sold
    is_set = np.nan_to_num(product.columns[column]) != 0
    marked, rest = sold[is_set & (sold >= 0)], sold[~is_set & (sold >= 0)]
    if not len(marked) or (marked == 0).any() or rest.sum() == 0:
        return False
    # A zero is at least as likely as a Poisson count's, scaled by how many more zeros the other periods have
    chance = np.mean(rest == 0) ** max(marked.mean() / rest[rest > 0].mean(), 1.0)
    if len(marked) * chance < _FEWEST_ZEROS:
        return False
    warnings.warn(
        f"{product.source}: {column!r} of product {product.name!r} is only ever set in periods with a sale, "
        f"so it would take credit for them, and forecasts would be too high. {outcome} Give it for every period.",
        DataWarning,
        stacklevel=2,
    )
    return True
