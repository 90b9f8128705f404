"""What `shelfwise detect` tells a store manager, for fits that are at hand."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from shelfwise.data.activity import stale_stores
from shelfwise.data.errors import InputError
from shelfwise.data.output import PathLike, write_bytes
from shelfwise.data.readers.amounts import PerSeries, per_series
from shelfwise.data.readers.inspections import InspectionSource, read_inspections
from shelfwise.data.readers.joining import concerned
from shelfwise.data.readers.sales import SalesSource
from shelfwise.diagnostics.inspection import check_shelves
from shelfwise.models.shelf_hmm.states.filters import AlertRule, stacked
from shelfwise.reports.digest import Digest
from shelfwise.reports.episodes import EPISODE, OUTAGE
from shelfwise.reports.page import render
from shelfwise.retail.collection import ShelfFits
from shelfwise.retail.fit import ShelfFit


@dataclass(frozen=True, eq=False, repr=False)
class Report:
    """The tables and the page that `shelfwise detect` writes.

    Attributes:
        episodes: A row for each spell of alerts: `store`, `product`, `start`, `end`, `periods`, `expected_lost`,
            `money_lost`, whether it is `ongoing`, and whether it is part of a `supply_outage`.
        outages: A row for each time that half of a product's stores, and at least three, were out together: `product`,
            `start`, `end`, `stores_out` of `stores`, `expected_lost`, `money_lost` and `ongoing`.
        stale: Each `store` whose data stop before the others', with its `last_date`.
    """

    episodes: pd.DataFrame
    outages: pd.DataFrame
    stale: pd.DataFrame
    _parts: tuple[Any, ...]

    @property
    def today(self) -> pd.DataFrame:
        """By `store`, each `product` with an alert on its latest `date`, in the order in which to visit them.

        It has the `cause`, `since` when it has not sold, `p_oos` and the `book`; the sales `lost_so_far`, and what a
        visit can expect `to_save`; those two as `money_lost` and `money_to_save`; and `converged`.
        """
        return self._parts[0].today

    @cached_property
    def html(self) -> str:
        """The store manager's page, which needs no other file."""
        return render(*self._parts)

    def save(self, path: PathLike) -> None:
        """Write the page.

        Args:
            path: Where. An earlier file is replaced only by a whole one.

        >>> sales = sw.ShelfHMM().simulate(stores=3, periods=90, seed=1).sales
        >>> sw.report(sw.ShelfHMM().fit(sales, method="fast", seed=1)).save("report.html")
        """
        write_bytes(path, self.html.encode())

    def __repr__(self) -> str:
        return f"Report of {len(self.episodes):,} episodes and {len(self.outages):,} supply outages"


def report(
    fits: ShelfFit | ShelfFits,
    sales: SalesSource | None = None,
    *,
    inspections: InspectionSource | None = None,
    margin: PerSeries | None = None,
    threshold: float | str = 0.5,
    delisted_after: int | None = None,
) -> Report:
    """Join alerts into episodes and supply outages, and make the store manager's page.

    Args:
        fits: Of the shelf model, for one product or many.
        sales: Sales after the fitted ones, as a table or a path. By default the fitted periods.
        inspections: What was seen at the shelf, against which the page scores the alerts and checks the model.
        margin: On one unit: a number, a mapping by product, or a table. Without it, money lost is revenue.
        threshold: The probability above which to alert, or "most_likely" for the paper's rule.
        delisted_after: How many periods of zeros put a product out of season, as for `detect`.

    Returns:
        A `Report`.

    >>> sales = sw.ShelfHMM().simulate(stores=3, periods=120, seed=1).sales
    >>> fit = sw.ShelfHMM().fit(sales.until("2024-03-31"), method="fast", seed=1)
    >>> sw.report(fit, sales.after("2024-03-31")).episodes[["store", "start", "periods"]].head(1)
         store      start  periods
    0  store_1 2024-04-14        4
    """
    fits = ShelfFits.of(fits) if isinstance(fits, ShelfFit) else fits
    if not isinstance(fits, ShelfFits):
        raise InputError(f"A report needs fits of the shelf model, not a {type(fits).__name__}.")
    rule, later = AlertRule.checked(threshold, delisted_after), None if sales is None else fits.read(sales)
    tables = [part.sales for part in fits.store.parts()] if later is None else [later]
    calendar, series = fits.store.like.calendar, stacked([x.series for x in tables])
    stale = stale_stores(stacked([x.activity for x in tables]), calendar)
    margins = None if margin is None else series.assign(margin=per_series(series, "margin", margin, like=tables[0]))
    seen = None if inspections is None else read_inspections(inspections, like=tables[0])
    digest, found = Digest(calendar, max(x.rows["date"].max() for x in tables), seen, stale, margins), []
    for block, detected in fits.detected(later, rule):
        chosen = list(block.products) if later is None else concerned(later, block.sales)
        digest.fits += [dict(block.products[name].summary) for name in chosen]
        found.append(digest.add(detected.detections, detected.long_runs))
    failures = dict.fromkeys(set(series["product"]) - set(fits), "It has no fit.") | fits.failures
    episodes, outages = (stacked(parts) for parts in zip(*found, strict=True))
    inspected = sorted({row["product"] for row in digest.fits} & set(seen.products if seen else ()))
    check = seen and check_shelves([(fits[name], later) for name in inspected], seen, seed=0)
    parts = digest, tables[0].reading, failures, fits.calibration, check or None
    return Report(episodes[EPISODE], outages[OUTAGE], stale, parts)
