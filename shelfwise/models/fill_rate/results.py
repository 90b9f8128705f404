"""Fitted demand, and the policies drawn from it."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from shelfwise.core.demand import UncertainDemand
from shelfwise.core.grouped import GroupedFit
from shelfwise.data.errors import DataWarning, InputError
from shelfwise.data.files.sources import Source
from shelfwise.data.options import option
from shelfwise.data.readers.amounts import PerSeries
from shelfwise.inference.sampling import require_whole, resolve_cores, resolve_seed
from shelfwise.models.fill_rate import coming
from shelfwise.models.fill_rate.data import DemandData
from shelfwise.models.fill_rate.demands import Demands
from shelfwise.models.fill_rate.policies import PolicySetter, as_table
from shelfwise.models.fill_rate.profiles import forecast_means, weekday_factors, with_profile
from shelfwise.models.fill_rate.settings import checked_settings


class DemandFit(GroupedFit[DemandData]):
    """The posterior of each series' `mean` and `shape`.

    >>> fit = sw.Demand().fit(sw.Demand().simulate(stores=2, products=1, seed=1).data, method="fast", seed=1)
    """

    def describe(self) -> dict[str, str]:
        facts = self.data.facts
        known = f"{facts['out']:,.0f} periods, by {' and '.join(facts['evidence'])}; {self.model.stockouts}"
        stockouts = known if facts["evidence"] else "none known"
        return {
            "data": f"{len(self.observations):,} of {facts['rows']:,} {facts['period']}s say something of demand",
            "stockouts": "ignored" if self.model.stockouts == "ignore" else stockouts,
            "distribution": self.model.distribution.replace("_", " "),
            **super().describe(),
        }

    def _demands(self, groups: pd.DataFrame, draws: int) -> list[UncertainDemand]:
        require_whole("draws", draws, 2)
        values = self.group_draws(draws, groups)
        shapes = values.get("shape", np.full(values["mean"].shape, np.inf))
        return [UncertainDemand(*pair) for pair in zip(values["mean"].T.copy(), shapes.T.copy(), strict=True)]

    def distribution(
        self, store: str | None = None, product: str | None = None, *, draws: int = 400
    ) -> UncertainDemand:
        """Give one series' demand per period, with its uncertainty. A fit of one series can be used as it is.

        Args:
            store: Its name. One that has not sold the product is new, and its demand is drawn from the population.
            product: Its name, if there are several.
            draws: How many of the posterior's to keep.

        Returns:
            The `demand` for `sw.fill_rate`, `sw.reorder_point`, `sw.reorder_policy` or `sw.Newsvendor`.

        >>> s = sw.reorder_point(60, target=0.95, lead_time=2, demand=fit.distribution("store_1"))
        """
        rows = self.data.groups
        rows = of_product = rows if product is None else rows[rows["product"] == str(product)]
        rows = rows if store is None else rows[rows["store"] == str(store)]
        if rows.empty and of_product["product"].nunique() == 1:
            return self._in_new_store(of_product["product"].iloc[0], draws)
        if len(rows) != 1:
            example = "fit.distribution({store!r}, {product!r})".format_map(self.data.groups.iloc[0])
            raise InputError(f"{len(rows)} of this fit's series match, and one is needed. Choose it, as in {example}.")
        return self._demands(rows, draws)[0]

    def _in_new_store(self, product: str, draws: int) -> UncertainDemand:
        """The model's population mixes products. Where it can, this keeps to the product's own, with the spread between
        the stores of a product.
        """
        require_whole("draws", draws, 2)
        data, products = self.data, self.data.groups["product"]
        if not data.pooled:
            raise InputError("One series says nothing of how stores differ. Fit several, or leave out the store.")
        posterior, own = self.draws(draws), (products == product).to_numpy()
        theta = data.theta(posterior, pd.DataFrame({"store": ["\0new"], "product": product}))[:, 0]
        if 1 < products.nunique() < len(products):
            fitted, rng = data.theta(posterior), np.random.default_rng(0)
            means = {name: fitted[:, (products == name).to_numpy()].mean(axis=1) for name in products.unique()}
            squares = ((fitted - np.stack([means[name] for name in products], axis=1)) ** 2).sum(axis=1)
            variance = squares / rng.chisquare(max(len(products) - len(means), 5), squares.shape)
            variance *= max(5 / (len(products) - len(means)), 1)  # too few stores would give tails without a mean
            theta = rng.normal(means[product], np.sqrt(variance * (1 + 1 / own.sum())))
        values = data.values(theta)
        return UncertainDemand(values["mean"], values.get("shape", np.full(len(theta), np.inf)), is_new_store=True)

    def reorder(
        self,
        *,
        target: PerSeries,
        lead_time: Any,
        order_up_to: PerSeries | None = None,
        holding: PerSeries = 1.0,
        order_cost: PerSeries = 0.0,
        probability: float | None = None,
        method: Any = "exact",
        draws: int = 100,
        interval: float = 0.95,
        progress: bool = True,
        review: PerSeries = 1,
        pack: PerSeries = 1,
        open_orders: PerSeries | None = None,
        lead_time_sd: PerSeries | None = None,
        lead_time_unit: str | None = None,
        weekdays: bool = False,
        forecast: Any = None,
        stock: PerSeries | None = None,
        on_order: PerSeries | None = None,
        seed: int | None = 0,
        cores: int | None = None,
        steady: bool = False,
    ) -> pd.DataFrame:
        """Set every series' policy, as `sw.reorder_policy` does; or with `order_up_to`, as `sw.reorder_point` does.

        Demand is the shelf model's forecast for the coming weeks, as in `ShelfFit.orders`, with promotions as often as
        in the past year. Each amount is a number, a mapping by product, or a table with that column.

        Args:
            target: The fill rate to meet, from 0 to 1.
            lead_time: From an order to its arrival. It may be fractional, or one SciPy distribution for all series.
            order_up_to: S, in units, if it is not to be chosen too.
            holding: The money that a unit in stock costs per period.
            order_cost: The money that an order costs.
            probability: The chance with which the target must be met. By default the posterior mean must meet it.
            method: How policies are scored while choosing, as for `sw.fill_rate`. The figures given are exact whatever
                it is, or simulated with the error given.
            draws: How many of the posterior's to use.
            interval: The probability between the bounds of the fill rate.
            progress: Whether to show a progress bar.
            review: Orders are placed only at the end of every so many periods, of which the last sold is one.
            pack: An order is rounded up to a multiple of so many units.
            open_orders: The most that may be outstanding. By default any number; the paper allows one.
            lead_time_sd: Makes each lead time a gamma variable with this sd.
            lead_time_unit: Of the lead time and its sd: "periods", which is the default, "hours", "days" or "weeks".
                `review` always counts periods.
            weekdays: Whether steady demand follows each series' weekdays and hours, as a forecast always does.
            forecast: The shelf model's fits. By default these sales get a fast fit. Or a table from their `forecast`,
                of whole weeks, whose `mean` then replaces that of steady demand.
            stock: On hand now, in the unit of the sales' file. It adds the column `order_now`.
            on_order: Units ordered and not yet delivered. By default those in the `stock` table, or none.
            seed: For the forecast, and the policies that must be simulated.
            cores: How many to use. By default all that this process may.
            steady: True takes demand to be this fit's own, alike and independent in every period, as the paper does.
                So does a `method` other than "exact", or a model whose `stockouts` are not "censored".

        Returns:
            `store`, `product`; in units, `mean_demand`, `reorder_point`, `order_up_to` and `mean_stock`; `fill_rate`
            with `fill_rate_lower`, `fill_rate_upper` and `fill_rate_error`; `p_target`, the chance of meeting the
            target; and `cycle_length` in periods. A series without a policy has a `note` that says why, and one that
            pays much for its single open order has `advice`. One that ends in a long run of zeros is
            `possibly_delisted`. With a `unit_size`, a unit is one step, and `mean_demand_weighed`,
            `reorder_point_weighed` and so on are in the file's own unit.

        >>> policies = fit.reorder(target=0.95, lead_time=2, progress=False)
        >>> policies[["store", "fill_rate"]].round(2)
             store  fill_rate
        0  store_1       0.95
        1  store_2       0.95
        """
        if method == "simulation":
            raise InputError(
                "Simulation is too slow for every series. Use method='exact', or sw.reorder_point for one."
            )
        require_whole("draws", draws, 2)
        data, seed = self.data, resolve_seed(seed)
        series, calendar = data.tables["series"][["store", "product"]], data.calendar
        like = data.facts.get("conventions", {})
        given = {"target": target, "order_up_to": order_up_to, "holding": holding, "order_cost": order_cost}
        ordering = {"lead_time": lead_time, "lead_time_sd": lead_time_sd, "review": review, "pack": pack}
        orders = {"open_orders": open_orders, "stock": stock, "on_order": on_order}
        fits = coming.as_shelf_fits(forecast)
        last = data.last_period if fits is None else coming.last_period(fits)
        settings = checked_settings(series, calendar, last, lead_time_unit, like, **given, **ordering, **orders)
        settings = settings.join(series).assign(
            has_sold=data.locate(series) >= 0, possibly_delisted=data.tables["series"].get("possibly_delisted", False)
        )
        if lead_time_unit is None and calendar.period == "hour":
            message = "These sales are by the hour, so the lead time counts opening hours. Say so, or give days, with "
            warnings.warn(f"{message}{option('lead_time_unit', 'hours')}.", DataWarning, stacklevel=2)
        if steady and forecast is not None:
            raise InputError("Steady demand has no forecast. Give one or the other.")

        setter = PolicySetter(method, probability, interval, seed, resolve_cores(cores))
        rows = {}
        is_steady = steady or method != "exact" or self.model.stockouts != "censored"
        if fits is not None or (forecast is None and not is_steady):
            rows = setter.from_forecasts(settings, self._forecasts(fits, settings, seed, cores, progress), draws)
        if len(rest := settings.drop(index=list(rows))):
            if fits is not None:
                message = f"{len(rest):,} series are not in the fits, so their demand is taken to be steady."
                warnings.warn(message, DataWarning, stacklevel=2)
            means = forecast if fits is None else None
            demands = self._fitted_demands(rest[["store", "product"]], draws, weekdays, means)
            rows |= setter.from_demands(rest, demands, progress)
        return as_table(settings, [rows[at] for at in settings.index], like)

    def _forecasts(
        self, fits: coming.ShelfFits | None, settings: pd.DataFrame, seed: int, cores: int | None, progress: bool
    ) -> Iterator[coming.SeriesForecast]:
        series = settings[["store", "product"]]
        if fits is None:
            series = coming.series_with_history(self.data)
            if series.empty:
                return iter(())
            fits = coming.fit_shelves(self.data, seed, cores, progress)
        longest_wait = max(x.leads.mean() + x.review for x in settings["ordering"])
        return coming.standing_forecasts(fits, series, self.data, longest_wait, seed, cores, progress)

    def _fitted_demands(
        self, series: pd.DataFrame, draws: int, weekdays: bool, forecast: Source | None
    ) -> list[Demands]:
        demands, calendar = self._demands(series, draws), self.data.calendar
        if forecast is not None:
            if weekdays:
                warnings.warn("weekdays does nothing beside a forecast, which has its own.", DataWarning, stacklevel=3)
            pairs = zip(demands, forecast_means(forecast, series, calendar), strict=True)
            return [Demands([x]) if mean is None else with_profile(x, mean / x.mean.mean()) for x, mean in pairs]
        if weekdays:
            factors = weekday_factors(self.data.tables["periods"], series, calendar)
            return list(map(with_profile, demands, factors))
        return [Demands([x]) for x in demands]
