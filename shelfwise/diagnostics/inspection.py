"""A posterior predictive check against what was seen at the shelf."""

import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from shelfwise.data.errors import DataWarning, InputError
from shelfwise.data.progress import tracked
from shelfwise.data.readers.inspections import AuditSource, InspectionSource, read_audits, read_inspections
from shelfwise.data.readers.joining import concerned
from shelfwise.data.readers.sales import SalesSource
from shelfwise.data.tables import Inspections, Sales
from shelfwise.diagnostics import findings
from shelfwise.diagnostics.findings import Findings
from shelfwise.diagnostics.predictive import PredictiveCheck
from shelfwise.inference.sampling import require_whole, resolve_seed, seed_for
from shelfwise.models.audit.results import AuditFit
from shelfwise.retail.collection import ShelfFits
from shelfwise.retail.fit import ShelfFit

SPELLS, SOLD = "empty again in the next period", "empty shelves that sold"
_LEVEL = 0.005  # of each kind of statistic, so that a true model passes all of them about 19 times in 20
_LEAST_SDS = 2.5  # or one surprise would fail a model that was all but sure
_KEPT = 20_000  # inspections, whose own draws are kept for ArviZ
_RUNS = {"0": 0, "1": 1, "2": 2, "3 to 4": 4, "5 to 8": 8, "9 or more": np.inf}
_PARTS_OF_DAY = {"morning": 11, "afternoon": 16, "evening": 23}  # by their last hours
# For each kind: how a sentence names its shelves, and what might mend the shelf model or the audit model
_KINDS = {
    "overall": ("shelves", "Fit with the inspections, or change the priors of run_out and stay_out."),
    "store": ("shelves in {}", "Fit with their inspections, or widen the priors of run_out_scale and stay_out_scale."),
    "product": ("shelves of {}", "Give those products the covariates of their demand, or priors of their own."),
    "weekday": ("{} shelves", "Add sw.terms.Covariate('weekday', on='stay_out'), or on='run_out'."),
    "hour": ("{} shelves", "Add sw.terms.Covariate('hour', on='run_out'), or on='stay_out'."),
    "zeros": ("shelves after {} periods without a sale", "Try the other setting of depletion, or another emission."),
    SPELLS: ("", "Change the prior of stay_out, or add a term on it for deliveries."),
    SOLD: ("", "Change epsilon, or use shorter periods, in which fewer shelves sell and then run out."),
}
_NO_STATE = "The model has no out-of-stock state: use states=2 or more, and leave oos_state on."
_FOR_AUDITS = "Fit with these audits, or try another formula, random_fixes or pool."


@dataclass(frozen=True, eq=False, repr=False)
class InspectionCheck(PredictiveCheck):
    """What inspections found, beside what the fit says that they would have.

    Attributes:
        rows: The inspections, with the run of `zeros` and whether the fit had `seen` each.

    >>> truth = sw.ShelfHMM().simulate(stores=4, periods=150, seed=1)
    >>> check = sw.inspection_check(sw.ShelfHMM().fit(truth.sales, method="fast", seed=1), truth.inspections(), seed=1)
    """

    rows: pd.DataFrame
    _counts: pd.DataFrame  # by statistic: its kind as `by`, its `group`, and the `inspections` that it is a share of
    _kept: Findings
    _advice: str  # in place of each kind's own

    @cached_property
    def table(self) -> pd.DataFrame:
        """The columns of any check, for shares of the `inspections` in each `group` of a kind, `by`.

        `sds` is how far the data lie from the draws' mean. A share is `missed` if its kind's worst one lies that far in
        at most 1 draw in 200, which allows for the number of groups.
        """
        spread = np.sqrt(self.replicated.var() + 0.5 / self._counts["inspections"] ** 2)  # no less than a rounding's
        sds = (self.observed - self.replicated.mean()) / spread
        worst = ((self.replicated - self.replicated.mean()) / spread).abs().T.groupby(self._counts["by"]).max()
        limit = worst.quantile(1 - _LEVEL, axis=1).clip(lower=_LEAST_SDS)
        missed = sds.abs() > self._counts["by"].map(limit)
        return self._counts.join(super().table).assign(sds=sds, missed=missed).rename_axis("statistic")

    @property
    def passed(self) -> bool:
        """Whether no statistic is `missed`."""
        return not self.table["missed"].any()

    @property
    def verdict(self) -> str:
        """In plain words: what the model misses, what might mend it, and how many inspections the fit had seen."""
        missed, lines = self.table[self.table["missed"]].sort_values("sds", key=abs, ascending=False), []
        for kind, rows in missed.groupby("by", sort=False):
            sentences = [_sentence(str(kind), part) for _, part in rows.groupby(rows["sds"] > 0, sort=False)]
            lines.append(" ".join(sentences if self._advice else [*sentences, _KINDS[str(kind)][1]]))
        lines = [*lines, self._advice] if lines else ["The posterior reproduces every statistic of the inspections."]
        seen = int(self.rows["seen"].sum())
        told = f"had seen {seen:,} of these {len(self.rows):,} inspections, which makes the check lenient"
        return "\n".join(
            [*filter(None, lines), f"The fit {told if seen else f'had seen none of the {len(self.rows):,}'}."]
        )

    def to_idata(self) -> Any:
        """Give the findings and their draws to ArviZ, for its predictive plots.

        Returns:
            The groups `observed_data` and `posterior_predictive`, with the variable `out_of_stock`. Of more than 20,000
            inspections it has an even sample.

        >>> check.to_idata()["posterior_predictive"]["out_of_stock"].shape
        (1, 400, 600)
        """
        from shelfwise.inference.compat import inference_data
        from shelfwise.inference.groups import by_observation

        rows, empty = self._kept
        values = {"observed_data": rows["out_of_stock"].to_numpy(int), "posterior_predictive": empty[None].astype(int)}
        keys = rows.drop(columns=["out_of_stock", "period"], errors="ignore")
        return inference_data({name: by_observation("out_of_stock", x, keys) for name, x in values.items()})

    def __repr__(self) -> str:
        return f"{self.verdict}\n{self._headlines}"

    def _repr_html_(self) -> str:
        return pd.DataFrame(self._headlines).rename_axis(columns=self.verdict).to_html()

    @property
    def _headlines(self) -> pd.DataFrame:
        """The worst group of each kind."""
        worst = self.table["sds"].abs().groupby(self.table["by"], sort=False).idxmax()
        return self.table.loc[worst, ["inspections", "observed", "median", "lower", "upper", "missed"]].round(3)


def _sentence(kind: str, missed: pd.DataFrame) -> str:
    """Of the groups that are missed in one direction, the worst first."""
    worst, is_more = missed.iloc[0], missed["sds"].iloc[0] > 0
    figures = f"than the model thinks ({worst['observed']:.0%}, against {worst['median']:.0%})."
    if kind == SPELLS:
        length = "longer" if is_more else "shorter"
        return f"Empty spells are {length}: a shelf is still empty a period later {_often(is_more)} {figures}"
    if kind == SOLD:
        return f"A shelf that is found empty had a sale in that period {_often(is_more)} {figures}"
    groups = [x for x in missed["group"] if x in _PARTS_OF_DAY and kind == "hour"] or list(missed["group"])
    figures = figures if groups[0] == worst["group"] else "than the model thinks."
    shelves = _KINDS[kind][0].format(", ".join(groups[:3]) + f" and {len(groups) - 3} more" * (len(groups) > 3))
    return f"{shelves[0].upper()}{shelves[1:]} are empty {_often(is_more)} {figures}"


def _often(is_more: bool) -> str:
    return "more often" if is_more else "less often"


def _groups(rows: pd.DataFrame) -> Iterator[tuple[str, pd.Series]]:
    yield "overall", pd.Series("", rows.index)
    yield from ((key, rows[key]) for key in ("store", "product"))
    if "date" in rows:
        yield "weekday", rows["date"].dt.day_name()
        if (hours := rows["date"].dt.hour).any():
            yield "hour", pd.cut(hours, [-1, *_PARTS_OF_DAY.values()], labels=list(_PARTS_OF_DAY))
            yield "hour", hours.map("{:02d}:00".format)
    yield "zeros", pd.cut(rows["zeros"], [-1, *_RUNS.values()], labels=list(_RUNS))


def _tallies(found: Findings) -> Iterator[tuple[tuple[str, str], np.ndarray]]:
    """For each statistic, its numerator and its denominator: (2, 1 + draws), with what was found first."""
    rows, empty = found.rows, np.vstack([found.rows["out_of_stock"], found.empty])
    for kind, labels in _groups(rows):
        for label, at in labels.groupby(labels, observed=True).indices.items():
            yield (kind, str(label)), np.array([empty[:, at].sum(axis=1), np.full(len(empty), len(at))])
    if "period" in rows:
        pairs = np.flatnonzero((np.diff(rows["period"]) == 1) & (rows["store"].to_numpy()[1:] == rows["store"][:-1]))
        yield (SPELLS, ""), np.array([empty[:, pairs] & empty[:, pairs + 1], empty[:, pairs]]).sum(axis=2)
        yield (SOLD, ""), np.array([empty[:, rows["sold"] > 0].sum(axis=1), empty[:, rows["sold"] >= 0].sum(axis=1)])


def check_of(parts: Iterable[Findings], total: int, advice: str = "") -> InspectionCheck | None:
    """From about `total` inspections, a product at a time. None if there are none."""
    sums: dict[tuple[str, str], np.ndarray] = {}
    rows, kept, step = [], [], total // _KEPT + 1
    for part in (x for x in parts if len(x.rows)):
        sums |= {key: sums.get(key, 0) + tally for key, tally in _tallies(part)}
        rows.append(part.rows)
        kept.append(Findings(part.rows[::step], part.empty[:, ::step].copy()))
    if not rows:
        return None
    counts = pd.DataFrame([(*key, x[1, 0]) for key, x in sums.items()], columns=["by", "group", "inspections"])
    shares = pd.DataFrame([x[0] / x[1].clip(1) for x in sums.values()])
    is_only_one = (counts.groupby("by")["group"].transform("size") == 1) & (counts["group"] != "")
    counts = counts[(counts["inspections"] > 0) & ~is_only_one].sort_values(["by", "group"], key=_in_order)
    shares = shares.loc[counts.index].set_axis(names := (counts["by"] + " " + counts["group"]).str.strip().to_numpy())
    sample = Findings(pd.concat([x.rows for x in kept], ignore_index=True), np.hstack([x.empty for x in kept]))
    inspections = pd.concat(rows, ignore_index=True).drop(columns="period", errors="ignore")
    replicated = shares.iloc[:, 1:].T.reset_index(drop=True)
    return InspectionCheck("posterior", shares[0], replicated, inspections, counts.set_axis(names), sample, advice)


def _in_order(column: pd.Series) -> pd.Series:
    usual = [*_KINDS, *pd.date_range("2024-01-01", periods=7).day_name(), *_PARTS_OF_DAY]
    return column.map(lambda name: f"\0{usual.index(name):02d}" if name in usual else name)


def check_shelves(
    pairs: Iterable[tuple[ShelfFit, Sales | None]],
    inspections: Inspections,
    seed: int,
    draws: int = 400,
    advice: str = "",
) -> InspectionCheck | None:
    """For each product's fit, with any later sales."""

    def each(fit: ShelfFit, later: Sales | None) -> Findings:
        rng = np.random.default_rng(seed_for(seed, fit.product))
        return findings.of_shelves(fit, later, inspections.for_product(fit.product), draws, rng)

    return check_of((each(*pair) for pair in pairs), len(inspections), advice)


def inspection_check(
    fit: ShelfFit | ShelfFits | AuditFit,
    inspections: InspectionSource | AuditSource,
    *,
    sales: SalesSource | None = None,
    draws: int = 400,
    seed: int | None = None,
    progress: bool = False,
) -> InspectionCheck:
    """Ask whether a fit would have foretold what was seen at the shelf.

    Each draw is a whole path of states given the sales alone, so neighbouring visits are as dependent as the model
    says. The shares empty are compared overall and by store, product, weekday, hour and run of zeros; and so are how
    long empty spells last, and how often an empty shelf sold.

    Args:
        fit: Of the shelf model, for one product or many, or of the audit model.
        inspections: As `read_inspections` takes them, or for the audit model `read_audits`.
        sales: Sales after the fitted ones, if the inspections reach into those.
        draws: How many times to simulate the inspections.
        seed: The same whole number gives the same result. None takes a fresh one.
        progress: Whether to show a progress bar.

    Returns:
        An `InspectionCheck`, which `sw.plots.inspections` draws.

    >>> truth = sw.ShelfHMM().simulate(stores=4, periods=150, seed=1)
    >>> fit = sw.ShelfHMM().fit(truth.sales, method="fast", seed=1)
    >>> sw.inspection_check(fit, truth.inspections(), seed=1).passed
    True
    """
    require_whole("draws", draws, 2)
    fits, seed = ShelfFits.of(fit) if isinstance(fit, ShelfFit) else fit, resolve_seed(seed)
    if isinstance(fits, AuditFit):
        if sales is not None:
            raise InputError("Audits have their own runs of zeros. Leave out sales.")
        audits = read_audits(inspections)
        parts = [findings.of_audits(fits, audits, draws, np.random.default_rng(seed))]
        check, source, given = check_of(parts, len(audits), _FOR_AUDITS), audits.reading.source, len(audits)
    elif isinstance(fits, ShelfFits):
        first, later = next(iter(fits.values())), None if sales is None else fits.read(sales)
        found = read_inspections(inspections, like=first.sales)
        names = [name for name in found.products if name in fits]
        own = (fits[name] for name in tracked(names, len(names), "Checking", progress))
        pairs = ((x, later if later and concerned(later, x.sales) else None) for x in own)
        check = check_shelves(pairs, found, seed, draws, "" if first.model.has_oos_state else _NO_STATE)
        source, given = found.reading.source, int(found.rows["product"].isin(names).sum())
    else:
        raise InputError(f"Inspections can check a fit of the shelf or the audit model, not a {type(fit).__name__}.")
    mend = "For later ones, give the later sales too, as sales=."
    if check is None:
        raise InputError(f"{source}: no inspection is of a store, product and period of the sales. {mend}")
    if len(check.rows) < given:
        left = f"{given - len(check.rows):,} of {given:,} inspections match no sales, or are not last in their period"
        warnings.warn(f"{source}: {left}, and are left out. {mend}", DataWarning, stacklevel=2)
    return check
