"""Each series' row of `DemandFit.reorder`, and the table of them all."""

import dataclasses
import warnings
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import islice, repeat
from typing import Any

import numpy as np
import pandas as pd

from shelfwise.data.errors import DataWarning
from shelfwise.data.progress import tracked
from shelfwise.inference.summaries import bounds
from shelfwise.models.fill_rate.coming import SeriesForecast
from shelfwise.models.fill_rate.decisions import Policy, Search
from shelfwise.models.fill_rate.demands import Demands, PathDemands
from shelfwise.models.fill_rate.methods import Evaluator
from shelfwise.models.fill_rate.ordering import LARGEST_STOCK
from shelfwise.models.fill_rate.search import Unreachable

_COLUMNS = [
    "mean_demand",
    "reorder_point",
    "order_up_to",
    "fill_rate",
    "fill_rate_lower",
    "fill_rate_upper",
    "p_target",
    "mean_stock",
    "cycle_length",
    "note",
    "possibly_delisted",
    "fill_rate_error",
    "advice",
]
_PERIODS, _ERROR = 300_000, 0.0015  # of a simulated fill rate, with many series to set
_STOCK_DRAWS = 1000
_BATCH = 64  # series whose paths are in memory at a time
Rows = dict[int, dict[str, Any]]  # by the series' place in the settings


@dataclass(frozen=True)
class PolicySetter:
    """The arguments of `DemandFit.reorder` that all series share."""

    method: Any
    probability: float | None
    interval: float
    seed: int
    cores: int

    def from_forecasts(self, settings: pd.DataFrame, forecasts: Iterator[SeriesForecast], draws: int) -> Rows:
        """Set the policy of each series in the `settings` that has one of the `forecasts`."""
        by_series = {(own.store, own.product): own for own in settings.itertuples()}
        rows = {}
        with ThreadPoolExecutor(self.cores) as pool:
            while batch := list(islice(forecasts, _BATCH)):
                chosen = [by_series[x.store, x.product] for x in batch]
                demands = [PathDemands.of_paths(x.paths.demand, draws) for x in batch]
                for own, row in zip(chosen, pool.map(self._row, chosen, demands, batch), strict=True):
                    rows[own.Index] = row
        return rows

    def from_demands(self, settings: pd.DataFrame, demands: list[Demands], progress: bool) -> Rows:
        pool = ThreadPoolExecutor(self.cores)
        try:
            rows = pool.map(self._row, settings.itertuples(), demands, repeat(None))
            return dict(zip(settings.index, tracked(rows, len(settings), "Setting policies", progress), strict=True))
        finally:
            pool.shutdown(cancel_futures=True)

    def _row(self, own: Any, demands: Demands, forecast: SeriesForecast | None) -> dict[str, Any]:
        """Set the policy of the series whose settings are `own`. Its `demands` may be from a `forecast`."""
        evaluator = Evaluator(demands, own.ordering, self.method, _PERIODS, self.seed)
        search = Search(evaluator, own.target, self.probability, _ERROR)
        try:
            if not own.has_sold:
                raise Unreachable("It never sold while in stock, so its demand is unknown.")
            if not demands.means.any():
                raise Unreachable("No demand is forecast.")
            if hasattr(own, "order_up_to"):
                policy = search.smallest_s(int(own.order_up_to))
            else:
                policy = search.cheapest(own.holding, own.order_cost)
        except Unreachable as error:
            return {"note": str(error), "advice": ""}
        except (ArithmeticError, MemoryError, np.linalg.LinAlgError) as error:
            return {"note": f"Its policy could not be worked out ({error}). Check its sales.", "advice": ""}
        rate: Any = policy.fill_rate
        if evaluator.is_formula:
            rate = dataclasses.replace(evaluator, method="exact")(policy.s, policy.S)
        lower, upper = bounds(rate.draws, self.interval)
        found = {
            "mean_demand": demands.means.mean(),
            "reorder_point": policy.s,
            "order_up_to": policy.S,
            "fill_rate": float(rate),
            "fill_rate_lower": lower,
            "fill_rate_upper": upper,
            "p_target": (rate.draws >= own.target).mean(),
            "mean_stock": rate.mean_stock,
            "cycle_length": rate.cycle_length,
            "note": "",
            "fill_rate_error": rate.error,
            "advice": policy.note,
        }
        if hasattr(own, "stock"):
            found |= self._order_now(own, policy, forecast)
        return found

    def _order_now(self, own: Any, policy: Policy, forecast: SeriesForecast | None) -> dict[str, Any]:
        if not 0 <= own.stock + own.on_order <= LARGEST_STOCK:
            return {"note": "Its stock is not given, or too large to be a count."}
        if own.listed == 0:
            return {"order_now": 0}
        is_in_doubt = own.listed != 1 and (own.possibly_delisted if forecast is None else forecast.may_be_delisted)
        stock = own.stock
        if forecast is not None and not is_in_doubt:
            stock = int(
                np.median(forecast.shelf.draw_stock(stock, np.zeros(_STOCK_DRAWS), np.random.default_rng(self.seed)))
            )
        order = policy.order_now(stock, own.on_order)
        if order and is_in_doubt:
            return {"note": "It has stopped selling. To confirm its order, give the stock a column 'listed' with 1."}
        if 0 < order < own.minimum:
            pack = getattr(own, "pack", 1)
            order = int(np.ceil(own.minimum / pack) * pack)
        return {"order_now": order}


def as_table(settings: pd.DataFrame, rows: list[dict[str, Any]], like: Mapping[str, Any]) -> pd.DataFrame:
    """Join the `rows`, one for each series of the `settings`, and warn of those that lack a policy or an order."""
    columns, counts = list(_COLUMNS), ["reorder_point", "order_up_to"]
    if "stock" in settings:
        columns.append("order_now")
        counts.append("order_now")
    figures = pd.DataFrame(rows, columns=columns).astype(dict.fromkeys(counts, "Int64"))
    table = settings[["store", "product"]].join(figures).assign(possibly_delisted=settings["possibly_delisted"])
    if size := like.get("unit_size"):
        table = table.assign(unit_size=size, **{f"{x}_weighed": table[x] * size for x in ("mean_demand", *counts)})
    has_policy = table["reorder_point"].notna()
    for what, left in (("policy", table[~has_policy]), ("order", table[has_policy & (table["note"] != "")])):
        if len(left):
            first = "For {product!r} in {store!r}: {note}".format_map(left.iloc[0])
            warnings.warn(f"{len(left):,} series have no {what}. {first}", DataWarning, stacklevel=3)
    return table
