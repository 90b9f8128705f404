"""Audits and runs of zero sales, as observations."""

import warnings
from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any, Protocol, Self

import numpy as np
import pandas as pd
from scipy.special import logit

from shelfwise.core.dataset import ModelSettings, Statistic
from shelfwise.core.grouped import GroupedData
from shelfwise.core.priors import Prior
from shelfwise.data.errors import DataWarning, InputError
from shelfwise.data.readers.inspections import AuditSource, read_audits
from shelfwise.data.readers.sales import SalesSource, read_sales
from shelfwise.data.tables import KEYS
from shelfwise.models.audit.runs import SERIES, nonzero_sales, zero_runs

_POPULATION = {
    "w": Prior("Beta", alpha=1, beta=9),
    "p": Prior("Beta", alpha=1, beta=1),
    "r": Prior("Beta", alpha=2, beta=1),
    "prior_oos": Prior("Beta", alpha=1, beta=1),
}
DEFAULT_PRIORS = {**_POPULATION, **{f"{name}_scale": Prior("Gamma", alpha=2, beta=3) for name in _POPULATION}}
# Sales say nothing of P(OOS). These have the least Brier score, in tenths, on the labels of FreshRetailNet-50K's
# city_learn (Dingdong-Inc, CC BY 4.0): see benchmarks/audit.py. Quiet hours bunch, and a whole day of zeros is rare.
PRIOR_OOS_BY_PERIOD = {"hour": 0.2, "day": 0.8}
POOLS = {None: [], "product": ["product"], "store": ["store"], "series": SERIES}
ENDED_BY_SALE, CUT_SHORT = 0, -1
_RUN_BANDS = (1, 2, 3, 4, 6, 9, 13, 21)  # where each band of z begins, for the predictive check


class AuditSettings(ModelSettings, Protocol):
    @property
    def random_fixes(self) -> bool: ...
    @property
    def formula(self) -> str: ...
    @property
    def pool(self) -> str | None: ...
    @property
    def prior_oos(self) -> float | None: ...


def _choose_formula(model: AuditSettings, period: str | None, has_audits: bool) -> tuple[str, float | None]:
    """Give the formula, and its P(OOS) unless that is to be estimated. `period` is that of any sales."""
    if model.formula == "filter":
        return "filter", None
    if model.prior_oos is not None:
        return "paper", model.prior_oos
    if has_audits or period is None:
        return "paper" if model.formula == "paper" or period == "hour" else "filter", None
    if period in PRIOR_OOS_BY_PERIOD:
        return "paper", PRIOR_OOS_BY_PERIOD[period]
    if model.formula == "paper":
        raise InputError(f"Sales by the {period} have no default P(OOS). Give prior_oos (--prior-oos), or audits.")
    return "filter", None


class AuditData(GroupedData[AuditSettings]):
    """`tables` has `audits`, or `runs` and `nonzero`, or all three. The first two have a `weight`."""

    default_priors, inputs = DEFAULT_PRIORS, ("given",)

    def __init__(self, model: AuditSettings, tables: Mapping[str, pd.DataFrame], facts: Mapping[str, Any]) -> None:
        super().__init__(model, tables, facts)
        self.formula, self.prior_oos = _choose_formula(model, facts.get("period"), "audits" in tables)
        self.parameters = ("w", "p", "r") if model.random_fixes else ("w", "p")
        if self.formula == "paper" and self.prior_oos is None:
            self.parameters += ("prior_oos",)
        if model.pool == "auto":
            self.keys = SERIES if "runs" in tables else []
        else:
            self.keys = POOLS[model.pool]
        names = {"audits": "audit findings", "runs": "runs of zero sales"}
        self.quantity = " and ".join(text for name, text in names.items() if name in tables)

    @classmethod
    def read(cls, model: AuditSettings, audits: AuditSource | None, sales: SalesSource | None = None) -> Self:
        tables, sources = {}, []
        sales = None if sales is None else read_sales(sales)
        if audits is not None:
            audits = read_audits(audits, like=sales)
            rows = audits.to_frame()
            tables["audits"] = rows[rows.columns.intersection([*KEYS, "zeros", "out_of_stock"])].assign(weight=1.0)
            sources.append(audits.reading.source)
        if sales is not None:
            tables["runs"] = zero_runs(sales, tables.get("audits")).assign(weight=1.0)
            tables["nonzero"] = nonzero_sales(sales)
            sources.append(sales.reading.source)
            if tables["runs"].empty:
                raise InputError(f"{sources[-1]}: no period follows a sale, so there is nothing to learn. Give more.")
        if not sources:
            raise InputError("Give audits, sales or both.")
        period = None if sales is None else sales.calendar.period
        data = cls(model, tables, {"source": " and ".join(dict.fromkeys(sources)), "period": period})
        if len(sources) == 2 and data.keys:
            strays = tables["audits"][data.keys].merge(tables["nonzero"][data.keys], how="left", indicator=True)
            if (strays["_merge"] != "both").all():
                message = (
                    f"no audit is of a {' and '.join(data.keys)} in the sales, so they inform only the population."
                )
                warnings.warn(f"{sources[0]}: {message} Add or mend those columns.", DataWarning, stacklevel=3)
        return data

    def like(self, source: AuditSource) -> Self:
        return self._read_as_fitted(source)

    def for_same_model(self, source: Any, **others: Any) -> Self:
        return self.with_fitted_groups(self._read_as_fitted(source, **others))

    def _read_as_fitted(self, audits: AuditSource | None, sales: SalesSource | None = None) -> Self:
        """Keep the formula and the groups that these data settled, whichever tables the others have."""
        other = self.read(self.model, audits, sales)
        other.formula, other.prior_oos = self.formula, self.prior_oos
        other.parameters, other.keys = self.parameters, self.keys
        vars(other).pop("groups", None)
        return other

    @cached_property
    def observations(self) -> pd.DataFrame:
        """Audits, with `given` their run of zeros, and then runs, with `given` saying how they ended."""
        parts = []
        if (audits := self.tables.get("audits")) is not None:
            parts.append(audits[[*SERIES, "weight"]].assign(given=audits["zeros"], value=audits["out_of_stock"] * 1))
        if (runs := self.tables.get("runs")) is not None:
            ending = np.where(runs["ended"], ENDED_BY_SALE, CUT_SHORT)
            parts.append(runs[[*SERIES, "weight"]].assign(given=ending, value=runs["zeros"]))
        return pd.concat(parts, ignore_index=True)

    @property
    def dated_rows(self) -> pd.DataFrame:
        return self.tables.get("audits", pd.DataFrame())

    def guesses(self) -> list[np.ndarray]:
        group, value, given = (self.rows[name].to_numpy() for name in ("group", "value", "given"))
        counts = [np.bincount(group, (given <= 0) & rows, len(self.groups)) for rows in (value > 0, True)]
        guesses = np.zeros((2, len(self.groups), len(self.parameters)))
        guesses[..., 0], guesses[..., 1] = [[-3.0], [-5.0]], logit((counts[0] + 1) / (counts[1] + 2))
        if self.model.random_fixes:
            guesses[..., 2] = np.maximum(guesses[..., 1], 0) + np.array([[1.0], [3.0]])
        return list(guesses)

    @property
    def statistics(self) -> Mapping[str, Statistic]:
        given, found = self.rows["given"].to_numpy(), {}
        band = np.searchsorted(_RUN_BANDS, given, side="right")
        for level in np.unique(band[given > 0]):
            low, high = given[band == level].min(), given[band == level].max()
            found[f"found empty at z = {low}" + f" to {high}" * int(high > low)] = partial(_share, band == level)
        if (given <= 0).any():  # longer runs are cut short by audits, which the simulated ones are not
            found["zero after a stocked period"] = partial(_share, given <= 0)
            found["its spread between shelves"] = partial(_spread_of_shares, given <= 0)
        return found


def _share(rows: np.ndarray, values: np.ndarray, _: np.ndarray) -> float:
    return float((values[rows] > 0).mean())


def _spread_of_shares(rows: np.ndarray, values: np.ndarray, series: np.ndarray) -> float:
    return float(pd.Series(values[rows] > 0).groupby(series[rows]).mean().std(ddof=0))
