"""What a `ShelfHMM`'s settings come to for one product: the emission, the terms, and what those learn of its sales."""

import dataclasses
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager

import numpy as np
import pandas as pd

from shelfwise.data.availability.schedule import statuses_of
from shelfwise.data.availability.sell_outs import BOOK_COLUMNS, STOCK_COLUMNS, is_noise, units_to_sell
from shelfwise.data.calendar import PERIODS, Calendar
from shelfwise.data.cleaning.promotions import PROMOTION, as_flags, is_promotion_heading
from shelfwise.data.errors import DataWarning, InputError
from shelfwise.data.tables import COUNTS, KEYS, Sales, sold_in
from shelfwise.kernels.shelf.arrays import Structure
from shelfwise.models.shelf_hmm.design import default_priors
from shelfwise.models.shelf_hmm.design.encoding import USUAL, Encoding, Learned, by_store, stacked_columns
from shelfwise.models.shelf_hmm.design.families import FAMILIES
from shelfwise.models.shelf_hmm.design.grid import Grid, labels_of, with_findings, with_statuses
from shelfwise.models.shelf_hmm.design.layout import Layout
from shelfwise.models.shelf_hmm.design.moving_layout import MovingLayout
from shelfwise.models.shelf_hmm.model import EPSILON, PRIORS
from shelfwise.models.shelf_hmm.settings import ShelfSettings
from shelfwise.models.shelf_hmm.terms import Covariate, Periods, Season, Term
from shelfwise.models.shelf_hmm.terms.base import ColumnTerm, State
from shelfwise.models.shelf_hmm.terms.book import TrueStock
from shelfwise.models.shelf_hmm.terms.clock import Clock
from shelfwise.models.shelf_hmm.terms.covariate import contrasts
from shelfwise.models.shelf_hmm.terms.curves import DayShape, DefaultSeason
from shelfwise.models.shelf_hmm.terms.neighbours import LIFT, NeighbourLift
from shelfwise.models.shelf_hmm.terms.periods import CALENDAR_COLUMNS
from shelfwise.models.shelf_hmm.terms.signals import SIGNALS
from shelfwise.models.shelf_hmm.terms.spell import SpellLength
from shelfwise.models.shelf_hmm.terms.supply import QuietElsewhere

_MOST_CATEGORIES = 30
_WITHOUT_STOCK = "To ignore the stock, use stock=False (--no-stock-book)."
_SEASON_DAYS = 546  # until half of the year has come round again, a season cannot be told from a moving level
_SEASON_WAVES = 3
_CALENDAR_PERIODS = {"hour": ("hour",), "weekday": ("hour", "day"), "month": PERIODS}

_BULK_TIMES = 3  # a count of so many times the store's ninth decile, and so many more, suggests bulk purchases
_MOST_SOLD_OUT = 0.95  # of the periods with a sale
_FEWEST_ZEROS = 3  # that a flag's periods should have had by chance, for their lack to show something


def choose_emission(model: ShelfSettings, sales: Sales) -> str:
    has_tickets = in_every_store(sales, "tickets") and in_every_store(sales, "store_tickets")
    if model.emission == "binomial" and not has_tickets:
        raise InputError(
            f"{sales.reading.source}: the binomial needs 'tickets' and 'store_tickets' in every store. "
            "Add them, or use negative_binomial on units."
        )
    if model.emission != "auto":
        return model.emission
    if has_tickets and model.prefers_binomial(sales.rows.columns):
        return "binomial"
    return "negative_binomial"


def choose_terms(model: ShelfSettings, sales: Sales, emission: str, is_moving: bool) -> list[Term]:
    """Those that the settings stand for, and then the user's."""
    covariates = default_covariates(model, sales) if model.covariates is None else model.covariates
    signals, dates = choose_signals(model, sales, emission), sales.activity["date"]
    # The whole table's history counts, since a newer product borrows its season.
    has_season = (
        is_moving
        and model.drift is not False
        and model.covariates is None
        and (dates.max() - dates.min()).days >= _SEASON_DAYS
    )
    has_season &= not any(isinstance(term, Season) for term in model.terms)
    moving = model.transition_covariates
    if moving is None:
        moving = ["price"] if has_values(sales, "price") and model.states != 1 and not is_moving else []
    terms = [
        *(Covariate(name) for name in covariates),
        *(Covariate(name, on="transition") for name in moving),
        *[NeighbourLift()] * (has_values(sales, LIFT) and not model.paper and LIFT not in _named(model)),
        *[Clock()] * (sales.calendar.period == "hour" and model.has_oos_state),
        *(SIGNALS[name] for name in signals),
        *[SpellLength()] * ("depletion" in signals),
    ]
    if is_moving and sales.calendar.period == "hour" and "supply" in signals:
        terms.append(QuietElsewhere())
    if is_moving and Covariate("hour") in terms:
        terms.append(DayShape())
    has_book = has_values(sales, "stock") or has_values(sales, "received")
    if has_book and model.uses_stock(sales.rows.columns) and not is_noise(sales.rows):
        terms.append(TrueStock())
    if has_season:
        terms.append(_season(sales.calendar))
    return list(dict.fromkeys([*terms, *model.terms]))


def _season(calendar: Calendar) -> Season:
    """Weeks and months are few enough for each of the year's to have a level of its own, as Christmas week needs."""
    season = DefaultSeason(waves=_SEASON_WAVES if calendar.days <= 1 else int(366 / calendar.days / 2))
    if calendar.days > 1:
        season.is_shared = True
    return season


def learn_layout(model: ShelfSettings, sales: Sales, emission: str, paper_for: str = "") -> Layout:
    """Give the default model's, unless the binomial, a setting, or what `paper_for` names needs the paper's."""
    family = FAMILIES[emission]
    paper_for = model.only_in_paper or ("the binomial" if family.has_trials else paper_for)
    encoding = learn_encoding(model, sales, emission, is_moving=not paper_for)
    has_tail = emission == "negative_binomial" and model.bulk is not False
    if not paper_for:
        epsilon = model.epsilon or EPSILON
        return MovingLayout(Structure(2, 1, family.code, False, epsilon, has_tail), encoding, model.drift is not False)

    of_default = [name for name in dict(model.priors) if name in PRIORS and name not in default_priors.DEFAULTS]
    if asked := ["drift=True"] if model.drift else [f"a prior for {x!r}" for x in of_default if x != "season_effect"]:
        raise InputError(
            f"{sales.reading.source}: {paper_for} needs the paper's model, and {asked[0]} needs the default one, whose "
            "demand moves. Leave out one of the two."
        )
    for_counts = default_priors.COUNT_EPSILON["hour" if Clock() in encoding.terms else "day"]
    epsilon = model.epsilon or (default_priors.BINOMIAL_EPSILON if family.has_trials else for_counts)
    bulk = has_tail and (model.bulk or (not model.paper and has_bulk(sales.rows, encoding.count_column)))
    shape = model.states or 3, int(model.has_oos_state), family.code, model.initial == "stationary"
    return Layout(Structure(*shape, epsilon, bool(bulk)), encoding)


def has_bulk(rows: pd.DataFrame, column: str) -> bool:
    sold = rows[rows[column] > 0].groupby("store", observed=True)[column]
    return bool((sold.max() >= _BULK_TIMES * (sold.quantile(0.9, interpolation="lower") + 1)).any())


def learn_encoding(model: ShelfSettings, sales: Sales, emission: str, is_moving: bool = False) -> Encoding:
    rows, has_trials = sales.rows, FAMILIES[emission].has_trials
    has_traffic = in_every_store(sales, "store_tickets")
    if model.exposure and not has_traffic:
        raise InputError(f"{sales.reading.source}: exposure=True needs 'store_tickets' in every store. Add them.")
    exposed = has_trials or (has_traffic and model.exposure is not False)
    stock_columns = _stock_columns(sales) if model.uses_stock(rows.columns) else []
    terms = choose_terms(model, sales, emission, is_moving)
    categories, flags, usual = _learn_columns(dict.fromkeys(x for term in terms for x in term.sources), sales)
    for name in flags:
        if name in _named(model):
            follows_sales(sales, name, "It is used all the same.")
    if exposed and not has_trials:
        usual["store_tickets"] = {}, float(rows["store_tickets"].mean())
    if stock_columns:
        usual["book_is_sound"] = _sound_books(sales), 1.0
    encoding = Encoding(
        calendar=sales.calendar,
        count_column="tickets" if has_trials or not has_values(sales, "units") else "units",
        exposure_column="store_tickets" if exposed else None,
        has_trials=has_trials,
        from_first_sale=sales.from_first_sale,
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
    encoding = dataclasses.replace(encoding, terms=tuple(terms))
    grid = Grid.of_product(with_findings(with_statuses(rows, statuses_of(sales)), None), sales.calendar)
    return with_learned(encoding, encoding.design(grid, encoding.starting(grid.series["store"])).periods)


def _stock_columns(sales: Sales) -> list[str]:
    source = sales.reading.source
    if sales.reading.stock_doubt:
        raise InputError(f"{source}: {sales.reading.stock_doubt} {_WITHOUT_STOCK}")
    found = [name for name in dict.fromkeys(STOCK_COLUMNS + BOOK_COLUMNS) if name in sales.rows]
    if not {*found} - {"counted"} or not has_values(sales, "units"):
        raise InputError(
            f"{source}: stock=True (--stock-book) needs 'units', and a column 'stock', 'received', 'in_stock' or "
            "'out_of_stock'. Add them, or leave it out."
        )
    for name in {*found} & {*BOOK_COLUMNS}:
        values = sales.rows[name]
        if not pd.api.types.is_numeric_dtype(values) or (name == "counted" and not values.dropna().isin([0, 1]).all()):
            wanted = "1 where the stock was counted, and else 0" if name == "counted" else "a number of units"
            raise InputError(f"{source}: column {name!r} must hold {wanted}. Mend or rename it. {_WITHOUT_STOCK}")
    return found


def _sound_books(sales: Sales) -> dict[str, float]:
    """By store: -1 for a book of noise, and 0 for one that is stuck at zero.

    That looks like a shelf that always sells out, whose demand has no limit.
    """
    if is_noise(sales.rows):
        warnings.warn(
            f"{sales.reading.source}: the stock of {sales.products[0]!r} neither falls with its sales nor limits them, "
            "so it is not used. Check the column.",
            DataWarning,
            stacklevel=2,
        )
        return dict.fromkeys(sales.stores, -1.0)
    selling = sales.rows[sales.rows["units"] > 0]
    shares = (selling["units"] == units_to_sell(selling)).groupby(selling["store"], observed=True).mean()
    if len(stuck := shares.index[shares > _MOST_SOLD_OUT]):
        warnings.warn(
            f"{sales.reading.source}: by its stock, {sales.products[0]!r} sold out in nearly every period in "
            f"{len(stuck):,} stores, such as {stuck[0]!r}. That sets no upper limit, so their sales stand for demand. "
            "Check the book; if it is right, order more.",
            DataWarning,
            stacklevel=2,
        )
    return dict.fromkeys(map(str, stuck), 0.0)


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


def _named(model: ShelfSettings) -> list[str]:
    """The columns that the user asked for."""
    return [
        *(model.covariates or ()),
        *(model.transition_covariates or ()),
        *(x for y in model.terms for x in y.sources),
    ]


def with_learned(encoding: Encoding, periods: Periods) -> Encoding:
    """With what each term learns from these periods, and the labels of its columns."""
    named, stores = dict(zip(encoding.names, encoding.terms, strict=True)), list(periods.stores)
    learned, labels = dict(encoding.learned), []
    for name, term in named.items():
        with _naming(term):
            learned[name] = by_store(term.learn(periods), stores)
            encoding = dataclasses.replace(encoding, learned=dict(learned))
            labels.append(
                _labels(term, term.follow(periods.take(periods=slice(1)), encoding.starting(stores)[name])[0])
            )
    states = encoding.starting(stores)
    for (name, term), own in zip(named.items(), labels, strict=True):
        if not term.is_built_in():
            _require_same_in_pieces(term, periods, states[name], own)
    return dataclasses.replace(encoding, labels=labels)


@contextmanager
def _naming(term: Term) -> Iterator[None]:
    try:
        yield
    except (KeyError, TypeError, ValueError) as error:
        if isinstance(error, InputError) or term.is_built_in():
            raise
        raise InputError(
            f"{term!r} failed with {error!r}. Its learn must give a first number for each entry of the state. Columns "
            "and entries arrive as arrays of floats, flags too, so compare them and choose with np.where."
        ) from error


def _labels(term: Term, columns: object) -> list[str]:
    if not isinstance(columns, Mapping) or not columns or not all(isinstance(label, str) for label in columns):
        raise InputError(f"The columns method of {term!r} must give a dict, with a label for each column.")
    return list(columns)


def _require_same_in_pieces(term: Term, periods: Periods, state: State, labels: list[str]) -> None:
    """Nightly scoring shows a term a few periods of any series at a time, and a forecast shows it one."""
    whole = stacked_columns(term, term.follow(periods, state)[0], labels, periods)
    half, state = len(periods.numbers) // 2, {name: x[-1:] for name, x in state.items()}
    for piece in (slice(half), slice(half, half + 1), slice(half + 1, None)) if half > 1 else ():
        own = periods.take(slice(-1, None), piece)
        columns, state = term.follow(own, state)
        if not np.allclose(stacked_columns(term, columns, labels, own), whole[-1:, :, piece]):
            raise InputError(
                f"The columns of {term!r} depend on which periods or stores it is shown together. Find constants, "
                "such as a mean or a first date, in its learn, and carry earlier values in its step."
            )


def _learn_columns(names: Iterable[str], sales: Sales) -> tuple[dict[str, list[str]], list[str], dict[str, Learned]]:
    """The categories of those that hold text, the names of the flags, and what a blank number counts as."""
    (source, rows, period), categories, flags = (sales.reading.source, sales.rows, sales.calendar.period), {}, []
    usual: dict[str, Learned] = {}
    for name in names:
        if name in CALENDAR_COLUMNS:
            if period not in _CALENDAR_PERIODS[name]:
                raise InputError(f"{name!r} cannot be a covariate of sales by {period}. Leave it out.")
        elif name in (*KEYS, *COUNTS) or not has_values(sales, name):
            usable = [*(column for column in rows if column not in (*KEYS, *COUNTS, name)), *CALENDAR_COLUMNS]
            raise InputError(f"{source}: there is no covariate {name!r}. Choose from: {', '.join(usable)}; or add it.")
        elif name == "price":
            prices = rows.groupby("store", observed=True)["price"].mean().loc[lambda means: means > 0]
            if prices.empty:
                raise InputError(f"{source}: every price is zero. Mend or remove the 'price' column.")
            usual[name] = {str(store): float(price) for store, price in prices.items()}, float(prices.mean())
        elif pd.api.types.is_numeric_dtype(values := rows[name].dropna()):
            flags += [name] * bool(values.isin([0, 1]).all() or name == LIFT)  # a blank lift too is none
            usual[name] = {}, 0.0 if name in flags or name == PROMOTION else float(values.mean())
        else:
            categories[name] = labels = np.unique(labels_of(rows[name])).tolist()
            if len(labels) > _MOST_CATEGORIES or values.astype(str).str.fullmatch(r"-?\d+[.,][\d.,]+").any():
                raise InputError(
                    f"{source}: covariate {name!r} was read as text, with {len(labels)} values such as {labels[-1]!r}. "
                    f"Make it all numbers with one decimal mark (--decimal), or at most {_MOST_CATEGORIES} categories."
                )
    return categories, flags, usual


def choose_signals(model: ShelfSettings, sales: Sales, emission: str, among: Sequence[str] = (*SIGNALS,)) -> list[str]:
    """Left open, each is on for counts that have what it needs."""
    if model.traffic and emission == "binomial":
        raise InputError("The binomial has the store's tickets already. Leave out traffic=True.")
    if model.paper or emission == "binomial":
        return [name for name in among if getattr(model, name)]
    has_tickets = in_every_store(sales, "store_tickets") and model.exposure is not False
    has_others = sales.activity["units"].sum() > np.nansum(sold_in(sales.rows))
    suits = {
        "traffic": has_others and not has_tickets and sales.calendar.period in ("hour", "day"),
        "depletion": model.has_oos_state,
        "supply": model.has_oos_state and len(sales.stores) > 1,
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


def usual_covariates(sales: Sales, paper: bool = False) -> list[str]:
    columns = [name for name in ("price", "holiday") if has_values(sales, name)]
    of_dates = ("weekday", "month", "hour") if paper else ("weekday", "hour")
    return columns + [name for name in of_dates if sales.calendar.period in _CALENDAR_PERIODS[name]]


def default_covariates(model: ShelfSettings, sales: Sales) -> list[str]:
    covariates = usual_covariates(sales, model.paper)
    of_terms = [name for term in model.terms if "demand" in term.predictors for name in term.sources]
    if model.paper or any(map(is_promotion_heading, of_terms)) or not has_values(sales, PROMOTION):
        return covariates
    if pd.api.types.is_numeric_dtype(sales.rows[PROMOTION]):
        is_usable = not follows_sales(sales, PROMOTION, "It is left out.")
    else:
        is_usable = sales.rows[PROMOTION].nunique() <= _MOST_CATEGORIES
    return [*covariates, PROMOTION] if is_usable else covariates


def follows_sales(sales: Sales, column: str, outcome: str) -> bool:
    """Whether a column is only ever set in periods with a sale, as when it comes from the receipts. It warns if so."""
    sold = sold_in(sales.rows)
    is_set, others = (sales.rows[column].fillna(0) != 0).to_numpy() & (sold >= 0), sold[sold >= 0]
    if not is_set.any() or (sold[is_set] == 0).any() or (rest := others[~is_set[sold >= 0]]).sum() == 0:
        return False
    # A zero is at least as likely as a Poisson count's, scaled by how many more zeros the other periods have
    chance = np.mean(rest == 0) ** max(sold[is_set].mean() / rest[rest > 0].mean(), 1.0)
    if is_set.sum() * chance < _FEWEST_ZEROS:
        return False
    warnings.warn(
        f"{sales.reading.source}: {column!r} of product {sales.products[0]!r} is only ever set in periods with a sale, "
        f"so it would take credit for them, and forecasts would be too high. {outcome} Give it for every period.",
        DataWarning,
        stacklevel=2,
    )
    return True


def category_of(sales: Sales) -> str:
    """Give one product's category: the latest that its rows name."""
    given = sales.rows.sort_values("date")["category"].dropna() if "category" in sales.rows else pd.Series()
    return str(labels_of(given.tail(1))[0]).removesuffix(".0") if len(given) else "(none)"


def has_values(sales: Sales, column: str) -> bool:
    return column in sales.rows and bool(sales.rows[column].notna().any())


def in_every_store(sales: Sales, column: str) -> bool:
    return column in sales.rows and bool(sales.rows.groupby("store", observed=True)[column].count().all())
