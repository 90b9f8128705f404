"""A fitted audit model, and the decisions drawn from it."""

import warnings
from typing import Any, Self

import numpy as np
import pandas as pd

from shelfwise.core.grouped import GroupedFit
from shelfwise.data.activity import stale_in_words, stale_stores
from shelfwise.data.errors import DataWarning, InputError
from shelfwise.data.files.sources import Source
from shelfwise.data.options import require_choice
from shelfwise.data.readers.amounts import PerSeries, amount, amounts, per_series
from shelfwise.data.readers.inspections import AuditSource, read_audits, read_probabilities
from shelfwise.data.readers.joining import refuse_other_product
from shelfwise.data.readers.sales import SalesSource, read_sales
from shelfwise.data.tables import KEYS
from shelfwise.inference.sampling import require_whole, with_sampling_options
from shelfwise.inference.summaries import share_with_interval
from shelfwise.models.audit import decisions
from shelfwise.models.audit.data import AuditData
from shelfwise.models.audit.formulas import Rule, audit_threshold, oos_given_zeros
from shelfwise.models.audit.runs import SERIES, latest_runs

_DECISION_DRAWS = 400


class AuditFit(GroupedFit[AuditData]):
    """The posterior of w, p, r and perhaps P(OOS), and the decisions drawn from it.

    Unless all shelves share their parameters, each table has a row for each group, under its `store`,
    `product` or both.

    >>> truth = sw.ZeroSalesAudit().simulate(periods=1500, seed=1)
    >>> fit = sw.ZeroSalesAudit(pool=None).fit(truth.data, sales=truth.sales, method="fast", seed=1)
    """

    def describe(self) -> dict[str, str]:
        tables = self.data.tables
        return {
            "data": f"{len(tables.get('audits', ())):,} audits, {len(tables.get('runs', ())):,} runs of zero sales",
            "model": f"{self.data.formula} formula, {'with' if self.model.random_fixes else 'no'} random fixes",
            **super().describe(),
        }

    def _chain(self, groups: pd.DataFrame | None = None, most: int = _DECISION_DRAWS) -> dict[str, np.ndarray]:
        values = self.group_draws(most, groups)
        # A P(OOS) of one half leaves the filter as it is.
        fixed = {"r": 1.0, "prior_oos": self.data.prior_oos or 0.5}
        return {name: np.full_like(values["w"], x) for name, x in fixed.items()} | values

    def _money(self, cost: PerSeries, margin: PerSeries, mean_nonzero: PerSeries | None) -> dict[str, np.ndarray]:
        groups, nonzero = self.data.groups, self.data.tables.get("nonzero")
        if mean_nonzero is not None:
            means = per_series(groups, "mean_nonzero", mean_nonzero)
        elif nonzero is None:
            raise InputError("This fit saw no sales. Give mean_nonzero, the mean of a period's sales when it has any.")
        else:
            where = self.data.locate(nonzero)
            parts = [nonzero["periods"] * nonzero["mean_nonzero"], nonzero["periods"]]
            units, periods = (np.bincount(where + 1, x, len(groups) + 1)[1:] for x in parts)
            means = np.where(periods > 0, units / np.maximum(periods, 1), units.sum() / periods.sum())
        return {
            "cost": per_series(groups, "cost", cost),
            "margin": per_series(groups, "margin", margin),
            "mean_nonzero": means,
        }

    def oos_given_zeros(self, z: Any, *, interval: float = 0.95) -> pd.DataFrame:
        """Give the chance that a shelf is empty after a run of zero sales (Lemma 1).

        Args:
            z: The periods since the last sale: a number, or a list.
            interval: The probability between `lower` and `upper`.

        Returns:
            A row for each number of `zeros`, with the chance's `mean`, `lower` and `upper`.

        >>> fit.oos_given_zeros([1, 3, 5]).round(1)
           zeros  mean  lower  upper
        0      1   0.1    0.1    0.1
        1      3   0.4    0.4    0.5
        2      5   0.7    0.7    0.8
        """
        zeros = np.atleast_1d(amounts("z", z, least=1, whole=True)).astype(int)
        found = oos_given_zeros(zeros, **{name: x[..., None] for name, x in self._chain().items()})
        return self.by_group(found, "zeros", zeros, interval)

    def threshold_distribution(
        self, *, cost: PerSeries, margin: PerSeries, mean_nonzero: PerSeries | None = None, rule: Rule = "break_even"
    ) -> pd.DataFrame:
        """Show how sure the best threshold is.

        Args:
            cost: Of one visit, in money: a number, a mapping by product, or a table with that column.
            margin: The money made on one unit: a number, a mapping by product, or a table with that column.
            mean_nonzero: The mean units sold in a period that has a sale (mu+). By default from the fitted sales.
            rule: "break_even" (equation 3) or "long_run", as for `sw.audit_threshold`.

        Returns:
            The posterior `probability` of each `threshold`, in periods of zeros. `inf` means that no audit pays.

        >>> fit.threshold_distribution(cost=2, margin=1).nlargest(1, "probability")["threshold"].item()
        4.0
        """
        chain = self._chain(most=4000)
        chain = decisions.long_run_chain(chain) if rule == "long_run" else chain
        draws = pd.DataFrame(audit_threshold(**self._money(cost, margin, mean_nonzero), **chain, rule=rule))
        counts = draws.melt(var_name="group", value_name="threshold").value_counts().sort_index().reset_index()
        groups = self.data.groups.iloc[counts["group"]].reset_index(drop=True)
        return groups.assign(threshold=counts["threshold"], probability=counts["count"] / len(draws))

    def thresholds(
        self, *, cost: PerSeries, margin: PerSeries, mean_nonzero: PerSeries | None = None, interval: float = 0.95
    ) -> pd.DataFrame:
        """Choose the run of zeros at which to audit, by the least long-run cost on average over the posterior.

        Args:
            cost: Of one visit, in money: a number, a mapping by product, or a table with that column.
            margin: The money made on one unit: a number, a mapping by product, or a table with that column.
            mean_nonzero: The mean units sold in a period that has a sale (mu+). By default from the fitted sales.
            interval: The probability between the bounds of `break_even`.

        Returns:
            The `threshold` in periods of zeros, or `inf` for never. `cost_rate` is the money per period that it costs,
            and `cost_rate_unaudited` the cost with no audits. `break_even` is the median of the paper's threshold
            (equation 3), from `break_even_lower` to `break_even_upper`.

        >>> fit.thresholds(cost=2, margin=1)[["threshold", "cost_rate", "cost_rate_unaudited"]].round(1)
           threshold  cost_rate  cost_rate_unaudited
        0        4.0        0.3                  0.4
        """
        table = decisions.threshold_table(self._chain(), self._money(cost, margin, mean_nonzero), interval)
        return pd.concat([self.data.groups, table], axis=1)

    def hit_rate(self, by: str | None = None, *, interval: float = 0.95) -> pd.DataFrame:
        """Give the share of past audits that found the shelf empty.

        Args:
            by: "zeros", "store" or "product". By default one row for all.
            interval: The probability between the bounds.

        Returns:
            The numbers of `audits` and `hits`, and the `hit_rate`, from `hit_rate_lower` to `hit_rate_upper`.

        >>> fit.hit_rate("zeros")[["audits", "hits"]].head(2)
               audits  hits
        zeros
        1         179    17
        2          92    21
        """
        if (audits := self.data.tables.get("audits")) is None:
            raise InputError("This fit saw no audits, so it has no hit rate. Fit it with some.")
        require_choice("by", by, (None, "zeros", *SERIES))
        counts = audits.groupby(by or np.full(len(audits), "all"))["out_of_stock"].agg(audits="size", hits="sum")
        shares = [share_with_interval("hit_rate", x.hits, x.audits, interval) for x in counts.itertuples()]
        return counts.join(pd.DataFrame(shares, counts.index))

    def visits(
        self,
        sales: SalesSource,
        *,
        cost: PerSeries,
        margin: PerSeries,
        budget: int | None = None,
        horizon: int | None = None,
        audits: AuditSource | None = None,
        probabilities: Source | None = None,
    ) -> pd.DataFrame:
        """Rank the shelves that are worth a visit at the end of `sales`.

        Shelves that are not on sale are left out, and with a warning, those of stale stores, whose data stops early.

        Args:
            sales: Up to now.
            cost: Of one visit, in money: a number, a mapping by product, or a table with that column.
            margin: The money made on one unit: a number, a mapping by product, or a table with that column.
            budget: The most shelves to list.
            horizon: The periods over which a restocking counts. By default 7 days, 4 weeks or 2 months.
            audits: Visits since the fit. A dated audit, fitted or among these, restarts its shelf's run of zeros.
            probabilities: A table as from `ShelfFit.oos_probability`, to replace the zero-sales rule's `p_oos`.
                One from the commands, or from `detect` with a stock book, also has the units `to_save`. Shelves are
                then ranked by those, as on today's list.

        Returns:
            `date`, `store`, `product`, `zeros`, `p_oos` and `expected_saving`, best first. The saving is the margin
            that restocking would regain over the horizon, less the cost.

        >>> list(fit.visits(truth.sales, cost=2, margin=1, budget=3))
        ['date', 'store', 'product', 'zeros', 'p_oos', 'expected_saving']
        """
        sales, known = read_sales(sales), [self.data.tables.get("audits")]
        calendar = sales.calendar
        refuse_other_product(sales, self.data.observations["product"].unique())
        if horizon is None:
            horizon = calendar.periods_in(daily=7, weekly=4, monthly=2)
        require_whole("horizon", horizon, 1)
        require_whole("budget", 0 if budget is None else budget, 0)
        known += [] if audits is None else [read_audits(audits, like=sales).to_frame()]
        dated = [rows.dropna(subset="date") for rows in known if rows is not None and "date" in rows]
        latest = latest_runs(sales, pd.concat(dated) if dated else None)
        if len(stale := stale_stores(sales.activity, calendar)):
            warnings.warn(f"{sales.reading.source}: {stale_in_words(stale, calendar)}", DataWarning, stacklevel=2)
        is_due = latest["status"].isin(["on_sale", "occasional"]) | latest["delisted"] | latest["mean_nonzero"].isna()
        latest = latest[~latest["store"].isin(stale["store"]) & is_due]
        if probabilities is not None:
            latest = latest.merge(read_probabilities(probabilities, sales), how="left", on=KEYS)
            if len(latest) and latest["p_oos"].isna().all():
                raise InputError(
                    "The probabilities do not reach the last period of the sales. Score that period first."
                )
            latest.loc[latest["audited"], "p_oos"] = 0.0
        unknown = latest["zeros" if probabilities is None else "p_oos"].isna()
        for skipped, why in (
            (latest["delisted"], "end in so long a run of zeros that they may be delisted"),
            (unknown & ~latest["delisted"], "have no run since a sale, or no probability, in their last period"),
        ):
            if skipped.any():
                store, product = latest.loc[skipped, SERIES].iloc[0]
                message = f"{skipped.sum():,} shelves {why}, and are not ranked; one is {product!r} in {store!r}."
                warnings.warn(f"{sales.reading.source}: {message}", DataWarning, stacklevel=2)
        latest = latest[~unknown & ~latest["delisted"]]
        money = per_series(latest, "cost", cost, like=sales), per_series(latest, "margin", margin, like=sales)
        week = 7 / calendar.trading_days
        table = decisions.savings(latest, self._chain(latest), *money, horizon, week).query("expected_saving > 0")
        ranked = table.sort_values("expected_saving", ascending=False, kind="stable", ignore_index=True)
        return ranked.loc[: len(ranked) if budget is None else budget - 1, [*KEYS, "zeros", "p_oos", "expected_saving"]]

    @with_sampling_options
    def update(
        self,
        audits: AuditSource | None = None,
        *,
        sales: SalesSource | None = None,
        keep: float = 1.0,
        seed: int | None = None,
        cores: int | None = None,
        progress: bool = True,
        **sampling: Any,
    ) -> Self:
        """Fit again with later audits and sales added.

        Args:
            audits: Later visits.
            sales: Later sales.
            keep: What all earlier evidence now counts for, from 0 to 1. Updating each month with 0.8 lets w and r
                drift, with a half-life of three months.

        Returns:
            A new `AuditFit`.

        >>> visits = pd.DataFrame({"zeros": [3, 5, 6], "out_of_stock": [False, True, True]})
        >>> newer = fit.update(visits, keep=0.8, method="fast", seed=1)
        """
        keep, later = amount("keep", keep, most=1), AuditData.read(self.model, audits, sales)
        tables = {**self.data.tables, **later.tables}
        for name, earlier in self.data.tables.items():
            faded = earlier.assign(weight=earlier["weight"] * keep) if "weight" in earlier else earlier
            added = later.tables.get(name, faded[:0])
            if "date" in faded and "date" in added and len(repeated := added[KEYS].merge(faded[KEYS])):
                day, store, product = repeated.iloc[0]
                raise InputError(
                    f"{product!r} in {store!r} on {day:%Y-%m-%d} is in the fit already. Give only later rows."
                )
            tables[name] = pd.concat([faded, added], join="inner", ignore_index=True)
        facts = later.facts | {"period": later.facts["period"] or self.data.facts.get("period")}
        fit: Self = self.model.fit_data(AuditData(self.model, tables, facts), seed, cores, progress, sampling)
        return fit.warn_if_at_prior()
