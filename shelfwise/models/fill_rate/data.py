"""Sales, and what is known of stockouts, as observations of demand."""

import dataclasses
import warnings
from collections.abc import Mapping
from functools import cached_property
from typing import Any, Protocol, Self

import numpy as np
import pandas as pd

from shelfwise.core.dataset import ModelSettings
from shelfwise.core.grouped import GroupedData
from shelfwise.core.priors import Prior
from shelfwise.data.availability.schedule import statuses_of
from shelfwise.data.availability.sell_outs import ceilings, warn_of_ceilings
from shelfwise.data.availability.statuses import Statuses
from shelfwise.data.calendar import Calendar
from shelfwise.data.cleaning.periods import calendar_of
from shelfwise.data.errors import DataWarning, InputError
from shelfwise.data.files.sources import Source
from shelfwise.data.readers.inspections import InspectionSource, read_inspections, read_probabilities
from shelfwise.data.readers.joining import matched, refuse_other_product
from shelfwise.data.readers.sales import SalesSource, read_sales
from shelfwise.data.tables import KEYS, Reading, Sales, in_order

DEFAULT_PRIORS = {
    "mean": Prior("LogNormal", mu=1, sigma=3),
    "shape": Prior("LogNormal", mu=1, sigma=2),
    "mean_scale": Prior("Gamma", alpha=2, beta=2),
    "shape_scale": Prior("Gamma", alpha=2, beta=3),
}
_SOME_SELL_OUTS = 0.02  # of the periods: more than an empty shelf's stray sales would make


def _sold_out(rows: pd.DataFrame, source: str) -> pd.Series:
    """Whether each period sold all its stock. NaN where the book cannot be right, since it had less than was sold."""
    series, has_none = [rows["store"], rows["product"]], rows["stock"] <= 0
    sold = ((rows["units"] > 0) & has_none).groupby([*series, (~has_none).cumsum()])
    is_between_sales = sold.cummax() & (sold.cumsum() < sold.transform("sum"))
    is_wrong = (rows["units"] > rows["stock"].clip(lower=0)) | is_between_sales
    if (is_wrong & has_none).any():
        first = "{product!r} in {store!r} on {date:%Y-%m-%d}".format_map(rows[is_wrong & has_none].iloc[0])
        warnings.warn(
            f"{source}: the stock book is wrong, or lacks deliveries: {(is_wrong & has_none).sum():,} periods have "
            f"stock of zero or below while sales go on, such as {first}. They do not count as stockouts.",
            DataWarning,
            stacklevel=6,
        )
    return (rows["units"] >= rows["stock"]).astype(float).where(rows["stock"].notna() & ~is_wrong)


def _chance_out(
    sales: Sales, statuses: Statuses, inspections: InspectionSource | None, probabilities: Source | None
) -> tuple[pd.Series, list[str]]:
    """For each row, the chance that the shelf ran out, from the surest evidence that it has, or NaN; and the kinds."""
    rows, kinds = sales.to_frame(), {}
    if inspections is not None:
        found = matched(read_inspections(inspections, like=sales), sales).to_frame()
        kinds["inspections"] = rows[KEYS].merge(found, how="left")["out_of_stock"].astype(float)
    if sales.reading.stock_doubt:
        raise InputError(f"{sales.reading.source}: {sales.reading.stock_doubt}")
    if "stock" in rows:
        kinds["stock levels"] = _sold_out(rows, sales.reading.source)
    if "in_stock" in rows or "out_of_stock" in rows:
        flags = rows["out_of_stock"] if "out_of_stock" in rows else 1 - rows["in_stock"]
        kinds["flags"] = np.ceil(flags)  # a day that was out for any of its hours
    if probabilities is not None:
        # Rounded, so that like periods share one term
        kinds["probabilities"] = (
            rows[KEYS].merge(read_probabilities(probabilities, sales), how="left")["p_oos"].round(2)
        )
    for name in {"inspections", "probabilities"} & kinds.keys():
        if kinds[name].isna().all():
            raise InputError(
                f"The {name} match no store, product and period of {sales.reading.source}. Check the names and dates."
            )
    if probabilities is not None:
        kinds["probabilities"] = kinds["probabilities"].mask(statuses.in_hindsight()[0] != "on_sale")
    chance = pd.Series(np.nan, rows.index)
    for values in kinds.values():
        chance = chance.fillna(values)
    return chance.mask(statuses.off_sale), list(kinds)


class DemandSettings(ModelSettings, Protocol):
    @property
    def distribution(self) -> str: ...
    @property
    def stockouts(self) -> str: ...


class DemandData(GroupedData[DemandSettings]):
    """`tables` has the `periods` that say something of demand, the `series`, and the `sales` to forecast from."""

    default_priors, quantity, inputs, statistics = DEFAULT_PRIORS, "units", ("censored", "is_first"), None

    def __init__(self, model: DemandSettings, tables: Mapping[str, pd.DataFrame], facts: Mapping[str, Any]) -> None:
        super().__init__(model, tables, facts)
        self.parameters = ("mean",) if model.distribution == "poisson" else ("mean", "shape")
        self.keys = ["store", "product"]

    @classmethod
    def read(
        cls,
        model: DemandSettings,
        source: SalesSource,
        inspections: InspectionSource | None = None,
        probabilities: Source | None = None,
        listed: bool = False,
    ) -> Self:
        """With `listed`, zeros before a first sale count, whatever the sales were read with."""
        sales = read_sales(source)
        if "units" not in sales.rows:
            message = "there are no units, so each ticket counts as one. If customers buy several, add a units column."
            warnings.warn(f"{sales.reading.source}: {message}", DataWarning, stacklevel=4)
            sales = dataclasses.replace(sales, rows=sales.rows.rename(columns={"tickets": "units"}))
        statuses = statuses_of(sales)
        rows, (out, evidence) = sales.to_frame(), _chance_out(sales, statuses, inspections, probabilities)
        # A lead time runs on through closed days and weekdays not offered, so their zeros are its demand. A season
        # that has come back is planned for as it is now, and so is a shelf that was long empty in one store.
        delisted = statuses.in_hindsight()[1]
        rows["units"] = rows["units"].mask(statuses.beyond_chance & ~delisted & out.isna())
        # Whole periods without stock are all that probabilities from these sales alone can show.
        sees_sell_outs = {*evidence} - {"probabilities"} or ((out > 0.5) & (rows["units"] > 0)).mean() > _SOME_SELL_OUTS
        is_lower_bound = not sees_sell_outs and sales.calendar.period != "hour"
        if is_lower_bound and model.stockouts != "ignore":
            warn_of_ceilings([ceilings(rows, "units")])
        as_read = sales.to_frame()
        if {"inspections", "probabilities"} & {*evidence}:  # the shelf model takes what they show as flags
            as_read["out_of_stock"] = as_read.reindex(columns=["out_of_stock"])["out_of_stock"].mask(out > 0.5, 1.0)
        out = out.fillna(0.0) * (model.stockouts != "ignore")
        sales_so_far = (rows["units"] > 0).groupby([rows["store"], rows["product"]]).cumsum()
        waits = sales.from_first_sale and not listed
        periods = rows[KEYS].assign(
            value=rows["units"],
            censored=out * (model.stockouts == "censored"),
            weight=1 - out * (model.stockouts == "missing"),
            is_first=waits & (sales_so_far == 1) & (rows["units"] > 0),
            stock=rows["stock"].where(rows["stock"] >= rows["units"]) if "stock" in rows else np.nan,
        )
        silent = (periods["weight"] == 0) | ((periods["censored"] == 1) & (periods["value"] == 0))
        silent |= periods["is_first"] & (periods["censored"] == 1) & (periods["value"] == 1)
        periods = periods[rows["units"].notna() & ~silent & ~(waits & (sales_so_far == 0))].reset_index(drop=True)
        if not listed and not periods["value"].any():
            raise InputError(
                f"{sales.reading.source}: nothing sold while in stock, so there is no demand to learn. Give more."
            )
        facts: dict[str, Any] = {"source": sales.reading.source, "evidence": evidence, "period": sales.calendar.period}
        facts |= {"conventions": dict(sales.reading.conventions), "lower_bound": is_lower_bound}
        series = sales.series.assign(possibly_delisted=np.bincount(statuses.series, delisted) > 0)
        facts |= {"rows": len(rows), "out": float(out.sum()), "calendar": vars(sales.calendar)}
        facts["sales"] = {name: getattr(sales, name) for name in ("from_first_sale", "absent", "schedule")}
        return cls(model, {"periods": periods, "series": series, "sales": as_read}, facts)

    @cached_property
    def calendar(self) -> Calendar:
        if "calendar" in self.facts:
            return Calendar(**self.facts["calendar"])
        return calendar_of(self.facts["period"], pd.DatetimeIndex(self.tables["periods"]["date"].unique()))

    @cached_property
    def sales(self) -> Sales:
        """The sales that were fitted. For a fit that was saved without them, its periods stand in."""
        rows = self.tables.get("sales")
        if rows is None:
            periods = self.tables["periods"]
            rows = periods[KEYS].assign(units=periods["value"], out_of_stock=(periods["censored"] > 0.5).astype(float))
            rows["out_of_stock"] = rows["out_of_stock"].replace(0.0, np.nan)
        reading = Reading(self.source, conventions=self.facts.get("conventions", {}))
        return Sales(in_order(rows), self.calendar, reading=reading, **self.facts.get("sales", {}))

    @property
    def last_period(self) -> int:
        return int(self.calendar.number(self.sales.rows["date"]).max())

    @cached_property
    def observations(self) -> pd.DataFrame:
        return self.tables["periods"].drop(columns="stock")

    def like(self, source: SalesSource) -> Self:
        sales = read_sales(source, like=self.facts.get("conventions"))
        refuse_other_product(sales, self.groups["product"].unique())
        return self.read(self.model, sales, listed=True)

    def guesses(self) -> list[np.ndarray]:
        group, value = self.rows["group"], self.rows["value"]
        mean = (np.bincount(group, value) + 0.5) / (np.bincount(group) + 0.5)
        return [np.c_[np.log(mean), np.ones(len(mean))][:, : len(self.parameters)].copy()]
