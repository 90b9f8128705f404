"""Score a detector against inspections that it has not seen."""

import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from shelfwise.data.errors import DataWarning, InputError
from shelfwise.data.options import require_choice
from shelfwise.data.readers.inspections import InspectionSource, read_inspections
from shelfwise.data.readers.joining import matched
from shelfwise.data.readers.sales import SalesSource, read_sales
from shelfwise.data.tables import COUNTS, KEYS, Sales, has_values, with_text_keys
from shelfwise.diagnostics import scores, selection
from shelfwise.inference.sampling import require_whole
from shelfwise.inference.summaries import bounds, facts_html, require_share

INCIDENCE_GROUPS = ["low", "medium", "high"]
_WEIGHTED = "mostly shelves with an alert, so the scores are weighted to stand for all shelves"


@dataclass(frozen=True, eq=False)
class EmptyShelves:
    """How many inspected shelves the model expected to be empty, and how many were."""

    found: int
    predicted: np.ndarray  # a count per posterior draw

    def __repr__(self) -> str:
        lower, upper = bounds(self.predicted, 0.95)
        return f"{self.found} found empty; {self.predicted.mean():.0f} predicted (95%: {lower:.0f} to {upper:.0f})"


@dataclass(frozen=True, eq=False, repr=False)
class Validation:
    """A detector's held-out record. Intervals are 95%, and treat inspections as independent.

    Where the visits favoured shelves with an alert, `rows` has a `weight` by which they stand for all shelves. If only
    those were visited, nothing but the false alarms can be told.

    Attributes:
        rows: Each inspection's `date`, `store`, `product`, `p_oos`, `alert`, `out_of_stock` and `incidence` group.

    >>> truth = sw.ShelfHMM().simulate(stores=4, periods=200, mean_sales=3, seed=1)
    >>> earlier, later = truth.sales.until("2024-03-31"), truth.sales.after("2024-03-31")
    >>> scored = sw.validate(sw.ShelfHMM().fit(earlier, method="fast", seed=1), later, truth.inspections())
    """

    rows: pd.DataFrame  # date, store, product, p_oos, alert, out_of_stock, and incidence if known
    used_in_fitting: int = 0
    detector: Any = None
    sales: Sales | None = None
    rule: dict[str, Any] = field(default_factory=dict)

    @property
    def overall(self) -> pd.Series:
        """The numbers of `inspections`, `empty` shelves and `alerts`, and the scores.

        Section 4.7's rates each have a `_lower` and an `_upper`: `type_i_error` is the share of stocked shelves with an
        alert, `false_alarms` the share of alerts that are wrong, and `power` the share of empty shelves found. Then
        come `f1`, `average_precision` and `brier`.
        """
        return pd.Series(_all_scores(self.rows))

    def by(self, group: str) -> pd.DataFrame:
        """Split the scores by group.

        Args:
            group: "store", "product", or "incidence" for slow, medium and fast sellers.

        Returns:
            A row per group, with the entries of `overall` as columns.

        >>> scored.by("store")[["empty", "alerts"]].head(2)
                 empty  alerts
        store
        store_1      3       7
        store_2      5       5
        """
        require_choice("group", group, ("store", "product", "incidence"))
        found = {name: _all_scores(rows) for name, rows in self.rows.groupby(group, observed=True)}
        return pd.DataFrame.from_dict(found, orient="index").rename_axis(group)

    def precision_recall(self) -> pd.DataFrame:
        """Show how well the probabilities alone rank the shelves, whatever each period's `status`.

        Returns:
            A row per `threshold`, highest first: the number of `alerts`, the share of them that are right
            (`precision`), and the share of empty shelves found (`recall`).

        >>> list(scored.precision_recall())
        ['threshold', 'alerts', 'precision', 'recall']
        """
        curve = scores.precision_recall(*_truth_and_probability(self.rows), _weight(self.rows)).drop(columns="lowest")
        return curve.assign(recall=np.nan) if _only_alerts(self.rows) else curve

    def calibration(self, bins: int = 10) -> pd.DataFrame:
        """Ask whether shelves are empty as often as the probabilities say.

        Args:
            bins: How many equal ranges of probability.

        Returns:
            A row per range that has `inspections`: the mean `predicted`, and the share `found` empty, from
            `found_lower` to `found_upper`.

        >>> scored.calibration(bins=2)[["predicted", "found"]].round(1)
           predicted  found
        0        0.0    0.0
        1        0.8    0.8
        """
        require_whole("bins", bins, 1)
        return scores.calibration_curve(*_truth_and_probability(self.rows), bins)

    def threshold_for_budget(self, false_alarms: float) -> float:
        """Find the threshold that catches most empty shelves within a budget of false alarms.

        Args:
            false_alarms: The greatest share of alerts that may be wrong.

        Returns:
            A probability. Check it on other inspections than those that chose it.

        >>> round(scored.threshold_for_budget(0.2), 1)
        0.6
        """
        require_share("false_alarms", false_alarms)
        curve = self._choices()
        within = curve[1 - curve["precision"] <= false_alarms + 1e-12]
        if within.empty:
            raise InputError(f"No threshold keeps false alarms within {false_alarms:.0%} here. Allow more.")
        return float(within.loc[(within["alerts"] * within["precision"]).round(9).idxmax(), "threshold"])

    def threshold_for_costs(self, *, visit: float, miss: float) -> float:
        """Find the threshold that would have cost least on these inspections.

        Args:
            visit: The money that each alert costs.
            miss: The money that each empty shelf without an alert costs.

        Returns:
            A probability. If the probabilities are calibrated, it is near visit / miss.

        >>> round(scored.threshold_for_costs(visit=2, miss=10), 1)
        0.6
        """
        if not 0 < visit < miss:
            raise InputError("Costs must have 0 < visit < miss; if a visit costs more than it saves, send nobody.")
        curve = self._choices()
        saved = curve["alerts"] * (curve["precision"] * miss - visit)
        if not saved.max() > 0:
            raise InputError("At these costs no threshold would have paid on these inspections.")
        return float(curve.loc[saved.idxmax(), "threshold"])

    def gain_over(
        self,
        baseline: "Validation",
        *,
        daily_revenue: float,
        visit: float,
        products: int = 1000,
        stores: int = 400,
        oos_rate: float = 0.1,
        days: int = 365,
    ) -> pd.Series:
        """Work out the yearly gain over another detector, as in section 5.2.

        Args:
            baseline: The other detector's validation.
            daily_revenue: Of one product in one store, which a detected stockout recovers for one day.
            visit: The money that one visit costs.
            products: In the chain.
            stores: In the chain.
            oos_rate: The share of shelves that are empty.
            days: In a year.

        Returns:
            `sales_recovered`, `visits_saved` and their `total`, in money.

        >>> zeros = sw.validate(sw.rivals.ZeroSales().fit(earlier), later, truth.inspections())
        >>> gain = scored.gain_over(zeros, daily_revenue=6, visit=2, products=100, stores=10)
        >>> list(gain.index)
        ['sales_recovered', 'visits_saved', 'total']
        """
        require_share("oos_rate", oos_rate)
        if min(daily_revenue, visit, products, stores, days) < 0:
            raise InputError("Revenue, costs and counts cannot be negative.")
        change, shelves = self.overall - baseline.overall, products * stores * days
        sales = change["power"] * oos_rate * shelves * daily_revenue
        visits = -change["type_i_error"] * (1 - oos_rate) * shelves * visit
        return pd.Series({"sales_recovered": sales, "visits_saved": visits, "total": sales + visits})

    def empty_shelves(self, *, draws: int = 400, seed: int | None = None) -> EmptyShelves:
        """Predict how many of the inspected shelves were empty, from whole paths of states.

        Args:
            draws: How many paths.
            seed: The same whole number gives the same result. None takes a fresh one.

        Returns:
            The number `found` empty, and the number `predicted` by each path. `sw.plots.empty_shelves` draws it.

        >>> scored.empty_shelves(seed=1).found
        37
        """
        if not hasattr(self.detector, "count_empty"):
            raise InputError("Only a fitted model has a posterior to predict from. Validate a fit.")
        require_whole("draws", draws, 2)
        predicted = self.detector.count_empty(self.sales, self.rows[KEYS], draws=draws, seed=seed)
        return EmptyShelves(int(self.rows["out_of_stock"].sum()), predicted)

    def _choices(self) -> pd.DataFrame:
        """The thresholds as `detect` would apply them: it never alerts where the product is not on sale."""
        empty, probability = _truth_and_probability(self.rows)
        if hasattr(self.detector, "count_empty"):
            loosest = self.detector.detect(self.sales, **{**self.rule, "threshold": np.finfo(float).tiny})
            probability = probability * self.rows[KEYS].merge(loosest, how="left")["alert"].to_numpy(bool)
        curve = scores.precision_recall(empty, probability, _weight(self.rows))
        return curve[curve["lowest"] > 0]  # no threshold raises an alert at probability zero

    def facts(self) -> dict[str, str]:
        found = self.overall
        rates = {
            label: f"{found[x]:.1%} ({found[f'{x}_lower']:.1%} to {found[f'{x}_upper']:.1%})".replace("nan%", "n/a")
            for x, label in (("power", "power"), ("false_alarms", "false alarms"), ("type_i_error", "type I error"))
        }
        others = found[["f1", "average_precision", "brier"]]
        used = f"; {self.used_in_fitting:,} more were used in fitting" if self.used_in_fitting else ""
        chosen = "only shelves with an alert, so misses are unknown" if _only_alerts(self.rows) else _WEIGHTED
        return {
            **({"visits": chosen} if "weight" in self.rows else {}),
            "inspections": f"{len(self.rows):,} held out, {found['empty']:,.0f} of them empty{used}",
            **rates,
            **{name.replace("_", " "): f"{x:.3f}".replace("nan", "n/a") for name, x in others.items()},
        }

    def __repr__(self) -> str:
        return "\n".join(["Validation", *(f"  {key}: {value}" for key, value in self.facts().items())])

    def _repr_html_(self) -> str:
        return facts_html("Validation", self.facts())


def _truth_and_probability(rows: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    return rows["out_of_stock"].to_numpy(bool), rows["p_oos"].to_numpy(float)


def _only_alerts(rows: pd.DataFrame) -> bool:
    return "weight" in rows and bool(rows["weight"].isna().all())


def _weight(rows: pd.DataFrame) -> np.ndarray | None:
    return rows["weight"].fillna(1.0).to_numpy() if "weight" in rows else None


def _all_scores(rows: pd.DataFrame) -> dict[str, float]:
    (empty, probability), weight = _truth_and_probability(rows), _weight(rows)
    found = {
        **scores.alert_scores(empty, rows["alert"].to_numpy(bool), weight),
        "average_precision": scores.average_precision(empty, probability, weight),
        "brier": float(np.average((probability - empty) ** 2, weights=weight)),
    }
    known = ("inspections", "empty", "alerts", "false_alarms") if _only_alerts(rows) else ""
    return {name: x if name.startswith(known) else np.nan for name, x in found.items()}


def incidence_groups(sales: Sales) -> pd.Series:
    """The paper's groups, cut at 0.3% and 0.6% of tickets; without tickets, thirds by mean sales."""
    products = with_text_keys(sales.rows).groupby("product")
    if has_values(sales, "tickets") and has_values(sales, "store_tickets"):
        share = products["tickets"].sum() / products["store_tickets"].sum()
        return pd.cut(share, [-1, 0.003, 0.006, 1], labels=INCIDENCE_GROUPS)
    rank = products[next(name for name in COUNTS if has_values(sales, name))].mean().rank()
    return pd.cut((rank - 0.5) / len(rank), [0, 1 / 3, 2 / 3, 1], labels=INCIDENCE_GROUPS)


def validate(detector: Any, sales: SalesSource, inspections: InspectionSource, **rule: Any) -> Validation:
    """Score a detector against inspections that it has not seen.

    Args:
        detector: A shelf model's fit or fits, or a fitted rule from `sw.rivals`.
        sales: The periods to score.
        inspections: What was seen at the shelf. Those that the fit was given are never scored, and nor are those from
            before or after `sales`.
        **rule: Options of the detector's `detect`, as in `threshold=0.3`.

    Returns:
        A `Validation`.

    >>> truth = sw.ShelfHMM().simulate(stores=4, periods=150, seed=1)
    >>> fit = sw.ShelfHMM().fit(truth.sales.until("2024-03-31"), method="fast", seed=1)
    >>> scored = sw.validate(fit, truth.sales.after("2024-03-31"), truth.inspections())
    >>> scored.overall[["empty", "alerts"]].to_dict()
    {'empty': 9.0, 'alerts': 9.0}
    """
    sales = read_sales(sales)
    given = read_inspections(inspections, like=sales)
    found = detector.detect(sales, **rule)
    seen, periods = matched(given, sales), sales.calendar.number(given.rows["date"])
    first, last = sales.calendar.number([sales.rows["date"].min(), sales.rows["date"].max()])
    due = given.rows["product"].isin(sales.products) & (periods >= first) & (periods <= last)
    if due.sum() > len(seen):
        message = f"{due.sum() - len(seen):,} inspections match no row of the sales or are not last in their period"
        warnings.warn(f"{given.reading.source}: {message}, and are not scored.", DataWarning, stacklevel=2)
    rows = found.merge(seen.to_frame(), on=KEYS)
    held_out = rows[~rows["inspected"]].reset_index(drop=True)
    if held_out.empty:
        why = "were all used in fitting" if len(rows) else "match no store, product and period of the sales"
        raise InputError(
            f"{given.reading.source}: the inspections {why}. Give some of periods that the fit has not seen."
        )
    held_out["incidence"] = incidence_groups(sales).reindex(held_out["product"]).array
    columns = [*KEYS, "p_oos", "alert", "out_of_stock", "incidence"]
    scored = selection.weighted(held_out[columns], selection.census(found[~found["inspected"]], held_out))
    return Validation(scored, len(rows) - len(held_out), detector, sales, rule)
