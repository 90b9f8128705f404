"""What a `ShelfHMM`'s settings come to for one product: the emission, and each covariate's columns and centring."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from shelfwise.data.availability.schedule import statuses_of
from shelfwise.data.errors import InputError
from shelfwise.data.parsing.headers import snake_case
from shelfwise.data.tables import COUNTS, KEYS, Sales, sold_in
from shelfwise.kernels.shelf.arrays import BINOMIAL, FAMILIES, Structure
from shelfwise.models.shelf_hmm.default_priors import BINOMIAL_EPSILON, COUNT_EPSILON, HOURLY_COUNT_EPSILON, LEARNED
from shelfwise.models.shelf_hmm.encoding import CALENDAR_TERMS, PRICE_STEP, Encoding, Term, calendar_labels, labels_of
from shelfwise.models.shelf_hmm.layout import Layout
from shelfwise.models.shelf_hmm.signals import SETTINGS, Signals

_MOST_CATEGORIES = 30
_CALENDAR_PERIODS = {"hour": ("hour",), "weekday": ("hour", "day"), "month": ("hour", "day", "week", "month")}

# A product that lives on promotions slows down in all stores at once when one ends. The smoothed level lags behind, and
# the zeros pass for a supply outage. Nearly all of the products that the priors were learned from swing less than this.
_MOST_SWING, _FEWEST_STORES = 0.6, 3


def choose_emission(model: Any, sales: Sales) -> str:
    has_tickets = in_every_store(sales, "tickets") and in_every_store(sales, "store_tickets")
    if model.emission == "binomial" and not has_tickets:
        raise InputError(
            f"{sales.reading.source}: the binomial needs 'tickets' and 'store_tickets' in every store. "
            "Add them, or use negative_binomial on units."
        )
    if model.emission != "auto":
        return model.emission
    return "binomial" if has_tickets else "negative_binomial"


def learn_encoding(model: Any, sales: Sales, emission: str) -> Encoding:
    rows, binomial = sales.rows, emission == "binomial"
    has_traffic = in_every_store(sales, "store_tickets")
    if model.exposure and not has_traffic:
        raise InputError(f"{sales.reading.source}: exposure=True needs 'store_tickets' in every store. Add them.")
    exposed = binomial or (has_traffic and model.exposure is not False)
    covariates = default_covariates(sales) if model.covariates is None else model.covariates
    moving = model.transition_covariates
    if moving is None:
        moving = ["price"] if has_values(sales, "price") and model.states > 1 else []
    prices = rows.groupby("store", observed=True)["price"].mean() if "price" in rows else pd.Series(dtype=float)
    if "price" in (*covariates, *moving) and has_values(sales, "price") and not (prices > 0).any():
        raise InputError(f"{sales.reading.source}: every price is zero. Mend or remove the 'price' column.")
    encoding = Encoding(
        calendar=sales.calendar,
        count_column="tickets" if binomial or not has_values(sales, "units") else "units",
        exposure_column="store_tickets" if exposed else None,
        mean_exposure=None if binomial else float(rows["store_tickets"].mean()) if exposed else 1.0,
        from_first_sale=sales.from_first_sale,
        has_clock=sales.calendar.period == "hour" and model.has_oos_state,
        mean_price={str(store): float(price) for store, price in prices[prices > 0].items()},
        demand_terms=terms_for(covariates, sales, centre_flags=True),
        transition_terms=terms_for(moving, sales, centre_flags=False),
    )
    return with_signals(encoding, choose_signals(model, sales, emission), sales)


def choose_signals(model: Any, sales: Sales, emission: str, among: Sequence[str] = SETTINGS) -> list[str]:
    """Left open, each is on for the kind of sales that its priors were learned from, if they have what it needs."""
    if model.traffic and emission == "binomial":
        raise InputError("The binomial has the store's tickets already. Leave out traffic=True.")
    if model.paper or emission == "binomial" or sales.calendar.period not in ("hour", "day"):
        return [name for name in among if getattr(model, name)]
    has_tickets = in_every_store(sales, "store_tickets") and model.exposure is not False
    is_steady = {"drift", "supply"}.isdisjoint(among) or common_swing(sales) <= _MOST_SWING
    suits = {
        "drift": is_steady,
        "traffic": not has_tickets and sales.activity["units"].sum() > np.nansum(sold_in(sales.rows)),
        "depletion": model.has_oos_state,
        "supply": model.has_oos_state and len(sales.stores) > 1 and is_steady,
    }
    return [name for name in among if (suits[name] if getattr(model, name) is None else getattr(model, name))]


def common_swing(sales: Sales) -> float:
    """The sd over days of the ln sales that the selling stores have in common, beyond the weekday and their noise."""
    rows = sales.rows
    days = (
        pd.Series(np.asarray(sold_in(rows)))
        .groupby([pd.factorize(rows["store"])[0], rows["date"].dt.floor("D").to_numpy()])
        .sum()
    )
    logs = np.log(days[days > 0])
    by_day = (logs - logs.groupby(level=0).transform("mean")).groupby(level=1).agg(["mean", "var", "size"])
    by_day = by_day[by_day["size"] >= _FEWEST_STORES]
    if len(by_day) < 28:
        return 0.0
    common = by_day["mean"] - by_day["mean"].groupby(by_day.index.day_of_week).transform("mean")
    return float(np.sqrt(max(common.var() - (by_day["var"] / by_day["size"]).mean(), 0.0)))


def with_signals(encoding: Encoding, used: Sequence[str], sales: Sales) -> Encoding:
    if not used:
        return encoding
    rows, calendar = sales.rows[~statuses_of(sales).off_sale], sales.calendar
    exposure = rows[encoding.exposure_column] / (encoding.mean_exposure or 1) if encoding.exposure_column else 1.0
    periods = pd.DataFrame(
        {
            "store": rows["store"].astype(str),
            "day": calendar.number(rows["date"]) // calendar.periods_per_day,
            "sales": rows[encoding.count_column],
            "exposure": exposure,
        }
    )
    days = periods[periods["sales"].notna() & (periods["exposure"] > 0)].groupby(["store", "day"]).sum()
    return dataclasses.replace(encoding, signals=Signals.learn(used, days))


def weekdays_of_stores(encoding: Encoding, sales: Sales) -> dict[str, float]:
    """With traffic: the weekday effects, by label, in the units of all that the product's stores sell."""
    terms = [term for term in encoding.demand_terms if term.source == "weekday"]
    if "traffic" not in encoding.signals.used or not terms:
        return {}
    trading, days = sales.activity[sales.activity["units"] > 0], np.array(terms[0].categories)
    relative = trading["units"] / trading.groupby("store")["units"].transform("mean")
    by_day = np.log(relative.groupby(calendar_labels("weekday", trading["date"])).mean()).reindex(days).fillna(0.0)
    design = np.transpose([*(term.contrast(days) for term in terms), np.ones(len(days))])
    return dict(zip((term.label for term in terms), np.linalg.solve(design, by_day).tolist(), strict=False))


def layout_for(model: Any, emission: str, encoding: Encoding) -> Layout:
    family = FAMILIES[emission]
    for_counts = HOURLY_COUNT_EPSILON if encoding.has_clock else COUNT_EPSILON
    if "depletion" in encoding.signals.used:
        for_counts = LEARNED["hour" if encoding.has_clock else "day"]["epsilon"]
    structure = Structure(
        states=model.states,
        oos_states=int(model.has_oos_state),
        family=family,
        stationary=model.initial == "stationary",
        epsilon=model.epsilon or (BINOMIAL_EPSILON if family == BINOMIAL else for_counts),
    )
    return Layout.of(structure, encoding)


def default_covariates(sales: Sales) -> list[str]:
    columns = [name for name in ("price", "holiday") if has_values(sales, name)]
    return columns + [name for name in ("weekday", "hour") if sales.calendar.period in _CALENDAR_PERIODS[name]]


def has_values(sales: Sales, column: str) -> bool:
    return column in sales.rows and bool(sales.rows[column].notna().any())


def in_every_store(sales: Sales, column: str) -> bool:
    return column in sales.rows and bool(sales.rows.groupby("store", observed=True)[column].count().all())


def terms_for(names: Sequence[str], sales: Sales, *, centre_flags: bool) -> tuple[Term, ...]:
    """Flags are centred for demand, so the level is an average period's; in transitions 0 stays 0."""
    terms: list[Term] = []
    for name in dict.fromkeys(map(snake_case, names)):
        terms += _calendar_terms(name, sales) if name in CALENDAR_TERMS else _column_terms(name, sales, centre_flags)
    return tuple(terms)


def _contrasts(name: str, categories: list[str], labels: np.ndarray) -> list[Term]:
    terms = [Term(f"{name}={label}", name, label, categories=categories) for label in categories[1:]]
    return [dataclasses.replace(term, centre=float(term.contrast(labels).mean())) for term in terms]


def _calendar_terms(name: str, sales: Sales) -> list[Term]:
    calendar = sales.calendar
    if calendar.period not in _CALENDAR_PERIODS[name]:
        raise InputError(f"{name!r} cannot be a covariate of sales by {calendar.period}. Leave it out.")
    categories = list(CALENDAR_TERMS[name][1].values())
    if name == "hour":
        categories = categories[calendar.first_hour : calendar.last_hour + 1]
    return _contrasts(name, categories, calendar_labels(name, sales.rows["date"]))


def _column_terms(name: str, sales: Sales, centre_flags: bool) -> list[Term]:
    source, rows = sales.reading.source, sales.rows
    if name in (*KEYS, *COUNTS) or not has_values(sales, name):
        usable = [*(column for column in rows if column not in (*KEYS, *COUNTS, name)), *CALENDAR_TERMS]
        raise InputError(f"{source}: there is no covariate {name!r}. Choose from: {', '.join(usable)}.")
    if name == "price":
        return [Term(name, name, centre=1.0, scale=PRICE_STEP)]
    values = rows[name].dropna()
    if pd.api.types.is_numeric_dtype(values):
        if values.isin([0, 1]).all():
            return [Term(name, name, centre=float(values.sum() / len(rows)) * centre_flags, is_flag=True)]
        return [Term(name, name, centre=float(values.mean()), scale=float(values.std(ddof=0)) or 1.0)]
    categories = np.unique(labels_of(rows[name])).tolist()
    looks_numeric = values.astype(str).str.fullmatch(r"-?\d+[.,][\d.,]+").any()
    if len(categories) > _MOST_CATEGORIES or looks_numeric:
        raise InputError(
            f"{source}: covariate {name!r} was read as text, with {len(categories)} values such as {categories[-1]!r}. "
            f"Make it all numbers with one decimal mark (--decimal), or at most {_MOST_CATEGORIES} categories."
        )
    return _contrasts(name, categories, labels_of(rows[name]))
