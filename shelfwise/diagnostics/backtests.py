"""How good forecasts are on a user's own sales, by rolling origins."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import pandas as pd

from shelfwise.data.availability.sell_outs import units_to_sell
from shelfwise.data.errors import InputError
from shelfwise.data.files.sources import Source
from shelfwise.data.readers.inspections import InspectionSource, read_inspections
from shelfwise.data.readers.joining import matched
from shelfwise.data.readers.sales import SalesSource, read_sales
from shelfwise.data.tables import KEYS, Sales, Table, end_of, in_order
from shelfwise.inference.sampling import require_whole, resolve_seed
from shelfwise.retail.api import ShelfHMM
from shelfwise.retail.collection import ShelfFits

LEVELS = np.arange(1, 10) / 10
QUANTILES = [f"q{100 * x:.0f}" for x in LEVELS]
_HALF_LIFE, _CYCLES = 7, 12  # of the baseline's mean, in days or longer periods; how many weeks it learns from


@dataclass(frozen=True, repr=False)
class Backtest:
    """Forecasts from several origins, beside what then sold.

    Attributes:
        rows: `method` ("shelfwise" or "baseline"), `origin`, `date`, `store`, `product`, `sold`, and the forecast's
            `mean` and its quantiles `q10` to `q90`.
        converged: Whether every fit did.

    >>> sales = sw.ShelfHMM().simulate(stores=2, periods=90, seed=1).sales
    >>> found = sw.backtest(sw.ShelfHMM(), sales, origins=2, seed=1, progress=False)
    """

    rows: pd.DataFrame
    converged: bool

    @property
    def table(self) -> pd.DataFrame:
        """The scores of each method, as from `by`."""
        return self.by()

    def by(self, *columns: str) -> pd.DataFrame:
        """Score each method within groups.

        Args:
            *columns: Any of "origin", "date", "store" and "product".

        Returns:
            Those columns, `method` and the number of `rows`. As shares of what sold: `wql`, twice the mean pinball loss
            of the quantiles; `wape`, the mean's absolute error; and `bias`, its error in total. `inside` is the share
            of rows from `q10` to `q90`: 0.8 if the forecast is calibrated, or more for small counts.

        >>> list(found.by("origin"))
        ['origin', 'method', 'rows', 'wql', 'wape', 'bias', 'inside']
        """
        if unknown := set(columns) - {"origin", *KEYS}:
            raise InputError(f"A backtest cannot be split by {min(unknown)!r}. Choose origin, date, store or product.")
        rows = self.rows
        over, error = rows[["sold"]].to_numpy() - rows[QUANTILES].to_numpy(), rows["mean"] - rows["sold"]
        losses = {"wql": 2 * np.maximum(LEVELS * over, (LEVELS - 1) * over).mean(axis=1), "wape": error.abs()}
        parts = rows.assign(**losses, bias=error, rows=1, inside=rows["sold"].between(rows["q10"], rows["q90"]))
        sums = parts.groupby([*columns, "method"], sort=False)[["rows", *losses, "bias", "inside", "sold"]].sum()
        shares = sums[[*losses, "bias"]].div(sums["sold"].where(sums["sold"] > 0), axis=0)
        return sums[["rows"]].join(shares).assign(inside=sums["inside"] / sums["rows"]).reset_index()

    @property
    def verdict(self) -> str:
        """The scores in a sentence or two."""
        ours, plain = (x for _, x in self.table.iterrows())
        return (
            f"From {self.rows['origin'].nunique()} origins, the forecasts' quantile loss is {ours['wql']:.3f}, "
            f"{'below' if ours['wql'] < plain['wql'] else 'no better than'} the {plain['wql']:.3f} of a smoothed mean. "
            f"Their total is {abs(ours['bias']):.0%} too {'high' if ours['bias'] > 0 else 'low'}."
        ) + " Some fits did not converge, so do not rely on these figures." * (not self.converged)

    def __repr__(self) -> str:
        return f"{self.table.round(3).to_string(index=False)}\n{self.verdict}"


def backtest(
    model: ShelfHMM,
    sales: SalesSource,
    *,
    periods: int | None = None,
    origins: int | Sequence[Any] = 4,
    history: int | None = None,
    refit: bool = True,
    known: Sequence[str] | None = None,
    plan: Source | None = None,
    inspections: InspectionSource | None = None,
    seed: int | None = None,
    progress: bool = True,
    **fitting: Any,
) -> Backtest:
    """Fit up to each of several past dates, forecast what followed, and score that beside a plain baseline.

    The baseline is a smoothed mean times each series' own weekday and hour factors, with the spread of its recent
    errors. Series that had not sold by an origin are not scored from it.

    Args:
        model: A `ShelfHMM`.
        sales: As `read_sales` takes them.
        periods: How many to forecast from each origin. By default a week of days or hours, or 4 longer periods.
        origins: The last date to fit for each forecast; or how many, which then follow one another up to the end.
        history: The most periods to fit. By default all.
        refit: False fits once, and takes later sales in as nightly scoring does.
        known: The covariates that are known ahead. By default none is, as in `forecast`.
        plan: Promotions and prices as they were planned, in a table like that of `keep_plan`.
        inspections: With these, forecasts of demand are scored, in the periods whose shelves were seen stocked.
        seed: The same whole number gives the same result. None takes a fresh one.
        progress: Whether to show a progress bar.
        **fitting: Options of `ShelfHMM.fit`. The `method` is "fast" unless given.

    Returns:
        A `Backtest`, with a `table` of scores and a `verdict`.

    >>> sales = sw.ShelfHMM().simulate(stores=2, periods=90, seed=1).sales
    >>> sw.backtest(sw.ShelfHMM(), sales, origins=2, seed=1, progress=False).table[["method", "rows"]]
          method  rows
    0  shelfwise    28
    1   baseline    28
    """
    if not isinstance(model, ShelfHMM):
        raise InputError(f"backtest fits a model for itself. Give it sw.ShelfHMM(), not a {type(model).__name__}.")
    sales, seed = read_sales(sales), resolve_seed(seed)
    calendar, parts, fits, converged = sales.calendar, [], None, True
    periods = calendar.periods_in(daily=7, weekly=4, monthly=4) if periods is None else periods
    for name, x in {"periods": periods, "history": 1 if history is None else history}.items():
        require_whole(name, x, 1)
    if unknown := set(known or ()) - set(sales.rows):
        raise InputError(f"{sales.reading.source}: there is no column {min(unknown)!r} to know ahead. Leave it out.")
    stocked = None if inspections is None else matched(read_inspections(inspections, like=sales), sales).to_frame()

    def date(number: int) -> pd.Timestamp:
        """Within the period of that number, and never at midnight, which would mean the whole day."""
        return pd.Timestamp(calendar.dates(np.array([number]))[0]) + pd.Timedelta(seconds=1)

    for last in _origins(sales, origins, periods):
        past, coming = sales.until(date(last)), sales.after(date(last)).until(date(last + periods)).to_frame()
        if fits is None or refit:
            training, fitted_until = past if history is None else past.after(date(last - history)), last
            fits = model.fit_each(training, seed=seed, progress=progress, **{"method": "fast", **fitting})
            if plan is not None:
                fits.keep_plan(plan)
        later = past.after(date(fitted_until)) if last > fitted_until else None
        converged &= fits.converged
        ours = _forecasts(fits, later, past, coming, known, "sales" if stocked is None else "demand", seed, progress)
        ours = ours.dropna() if stocked is None else ours.dropna().merge(stocked.loc[~stocked["out_of_stock"], KEYS])
        quantity = ours.pop("quantity")
        plain = [baseline(past, ours.loc[quantity == x, [*KEYS, "sold"]], x) for x in set(quantity)] or [ours]
        for name, rows in {"shelfwise": ours, "baseline": ours[KEYS].merge(pd.concat(plain))}.items():
            parts.append(rows.assign(method=name, origin=date(last).floor("min")))
    rows = pd.concat(parts, ignore_index=True)[["method", "origin", *KEYS, "sold", "mean", *QUANTILES]]
    if rows.empty:
        raise InputError(f"{sales.reading.source}: no forecast has a count to be scored against. Check the origins.")
    return Backtest(rows, converged)


def _origins(sales: Sales, origins: int | Sequence[Any], periods: int) -> list[int]:
    calendar = sales.calendar
    first, end = calendar.number(sales.rows["date"].agg(["min", "max"]))
    if isinstance(origins, str) or not np.ndim(origins):
        require_whole("origins", origins, 1)
        numbers = end - periods * np.arange(cast(int, origins), 0, -1)
    else:
        ends = pd.DatetimeIndex([end_of(x) for x in origins])  # type: ignore[union-attr]
        last_hours = ends.normalize() + pd.Timedelta(hours=calendar.last_hour)
        numbers = np.unique(calendar.number(np.minimum(ends, last_hours)))
    if not len(numbers) or numbers[0] < first + periods - 1 or numbers[-1] >= end:
        start, stop = map(calendar.label, calendar.dates(np.array([first, end])))
        raise InputError(
            f"{sales.reading.source}: the sales run from {start} to {stop}, and each origin needs {periods} periods "
            "before it and one after. Give fewer origins or periods."
        )
    return [int(x) for x in numbers]


def _forecasts(
    fits: ShelfFits,
    later: Sales | None,
    past: Sales,
    coming: pd.DataFrame,
    known: Sequence[str] | None,
    of: str,
    seed: int,
    progress: bool,
) -> pd.DataFrame:
    counts, blocks = past.to_frame(), list(fits.store.blocks())
    selling = counts.loc[counts.filter(["units", "tickets"]).gt(0).any(axis=1), ["store", "product"]].drop_duplicates()
    if later is None:  # a series may have sold only before the fitted history
        selling = selling.merge(pd.concat([block.sales.series for block in blocks]))
    coming = coming.merge(selling[selling["product"].isin(list(fits))])
    future = Table(in_order(coming.filter([*KEYS, *(known or ())])))
    has_stock = {name: bool(block.encoding.stock_columns) for block in blocks for name in block.products}
    by_series = coming.groupby(["store", "product"]).indices
    parts = [pd.DataFrame(columns=[*KEYS, "quantity", "mean", *QUANTILES])] * coming.empty
    for x in fits.paths(future, later, seed, progress) if len(coming) else ():
        draws, mean = (x.paths.sales, x.paths.sales_mean) if of == "sales" else (x.paths.demand, x.paths.mean)
        if of == "sales" and has_stock[x.product] and "units" in coming:  # no shelf could sell more than it had
            stock = units_to_sell(coming.iloc[by_series[x.store, x.product]].filter(["units", "stock"]))
            draws = mean = np.minimum(draws, stock)
        quantiles = dict(zip(QUANTILES, np.quantile(draws, LEVELS, axis=0, method="inverted_cdf") * 1.0, strict=True))
        keys = {"date": x.dates, "store": x.store, "product": x.product, "quantity": x.quantity}
        parts.append(pd.DataFrame({**keys, "mean": mean.mean(axis=0), **quantiles}))
    sold = coming.melt(KEYS, coming.columns.intersection(["units", "tickets"]), "quantity", "sold")
    return pd.concat(parts).merge(sold)


def baseline(past: Sales, rows: pd.DataFrame, quantity: str) -> pd.DataFrame:
    """For `rows` that are later than the `past` sales."""
    calendar, table = past.calendar, past.to_frame()
    hours = calendar.periods_per_day
    cycle = 7 * hours if calendar.days <= 1 else 1
    table = table.assign(date=calendar.number(table["date"])).pivot(index="date", columns=KEYS[1:], values=quantity)
    recent = table.reindex(range(table.index[0], table.index[-1] + 1)).iloc[-_CYCLES * max(cycle, 4) :]
    usual = recent.mean().fillna(0.0) + 1e-9
    by_slot = recent.groupby(recent.index % cycle)
    factors = ((by_slot.sum() + usual) / (by_slot.count() + 1) / usual).reindex(range(cycle), fill_value=1.0)
    weights = recent.notna() * factors.loc[recent.index % cycle].to_numpy()
    sold, expected = (x.fillna(0.0).ewm(halflife=_HALF_LIFE * hours).mean() for x in (recent, weights))
    level = (sold / expected).fillna(0.0)
    ratios = (recent / (level.shift(hours) * weights).where(lambda x: x > 0)).quantile(LEVELS).fillna(1.0)
    at = recent.columns.get_indexer(pd.MultiIndex.from_frame(rows[KEYS[1:]]))
    mean = level.to_numpy()[-1, at] * factors.to_numpy()[calendar.number(rows["date"]) % cycle, at]
    return rows.assign(mean=mean, **dict(zip(QUANTILES, (mean * ratios.to_numpy()[:, at]).round(), strict=True)))
