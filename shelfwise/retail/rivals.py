"""The simpler detectors of the paper's section 4.8.

Each has `fit(sales)`, whose result has `detect`, `alerts` and `oos_probability`, and goes to `sw.validate`.
A rule is all or nothing, so its `p_oos` is 1 or 0. Without ticket counts the binomial rules use the
negative binomial.

>>> sales = sw.ShelfHMM().simulate(stores=3, periods=120, seed=1).sales
>>> earlier, later = sales.until("2024-03-31"), sales.after("2024-03-31")
"""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from shelfwise.data.errors import InputError
from shelfwise.data.readers.joining import concerned, continued, of_products
from shelfwise.data.readers.sales import SalesSource, read_sales
from shelfwise.data.tables import KEYS, Sales, with_text_keys
from shelfwise.inference.sampling import require_whole
from shelfwise.inference.summaries import require_share
from shelfwise.models.shelf_hmm.choices import learn_layout, usual_covariates
from shelfwise.models.shelf_hmm.design.encoding import Design, Encoding
from shelfwise.models.shelf_hmm.product_columns import ProductColumns
from shelfwise.retail.api import ShelfHMM
from shelfwise.retail.collection import ShelfFits

__all__ = ["LowProbability", "ProcessControl", "ZeroRun", "ZeroSales"]


@dataclass(frozen=True, eq=False)
class _ProductRule:
    history: Sales
    encoding: Encoding
    raised: Callable[[Design], np.ndarray]  # (J, T) of bool


@dataclass(frozen=True, eq=False, repr=False)
class FittedRule:
    """A rival detector that is ready to score later sales, or to go to `sw.validate`.

    >>> rule = sw.rivals.ZeroSales().fit(earlier)
    """

    rule: object
    products: Mapping[str, _ProductRule]

    def __repr__(self) -> str:
        return f"{self.rule!r}, fitted to {len(self.products)} products"

    def detect(self, sales: SalesSource | None = None) -> pd.DataFrame:
        """Apply the rule to each period.

        Args:
            sales: Sales after the fitted ones, as a table or a path. By default the fitted periods.

        Returns:
            `date`, `store`, `product`, `alert`, `p_oos`, which is 1 or 0, and `inspected`, which is false.

        >>> rule.detect(later)["alert"].value_counts().to_dict()
        {False: 83, True: 4}
        """
        given, tables = None if sales is None else of_products(read_sales(sales), list(self.products)), []
        for fitted in self.products.values():
            later = fitted.history if given is None else given
            if concerned(later, fitted.history):
                fitted.encoding.check_continued_by(later)
                rows, wanted = continued(fitted.history, later, fitted.encoding.categories)
                if wanted.any():
                    design, cells, _ = fitted.encoding.encode(rows)
                    alert = (fitted.raised(design) & (design.panel.observed > 0))[cells]
                    tables.append(
                        with_text_keys(rows[KEYS]).assign(p_oos=alert * 1.0, alert=alert, inspected=False)[wanted]
                    )
        if not tables:
            raise InputError("None of these products was fitted. Check their names.")
        return pd.concat(tables, ignore_index=True)

    def oos_probability(self, sales: SalesSource | None = None) -> pd.DataFrame:
        """Give the alerts in the form of a model's probabilities.

        Args:
            sales: Sales after the fitted ones, as a table or a path. By default the fitted periods.

        Returns:
            `date`, `store`, `product` and `p_oos`, which is 1 or 0.

        >>> set(rule.oos_probability(later)["p_oos"])
        {0.0, 1.0}
        """
        return self.detect(sales)[[*KEYS, "p_oos"]]

    def alerts(self, sales: SalesSource | None = None) -> pd.DataFrame:
        """List the periods with an alert.

        Args:
            sales: Sales after the fitted ones, as a table or a path. By default the fitted periods.

        Returns:
            `date`, `store`, `product` and `p_oos`.

        >>> rule.alerts(later).head(1)
                date    store    product  p_oos
        0 2024-04-14  store_1  product_1    1.0
        """
        return self.detect(sales).query("alert")[[*KEYS, "p_oos"]].reset_index(drop=True)


def one_state_version(model: ShelfHMM) -> ShelfHMM:
    on_demand = [term for term in model.terms if term.predictors == ("demand",)]
    return dataclasses.replace(model, states=1, oos_state=None, transition_covariates=None, terms=on_demand)


def _encoding(sales: Sales, **settings: Any) -> Encoding:
    model = ShelfHMM(1, paper=True, **{"covariates": usual_covariates(ProductColumns.of(sales)), **settings})
    return learn_layout(model, sales).encoding


def _zero_run_totals(is_zero: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The sum of `values` over the run of zeros that each period lies in, for one series."""
    run = np.cumsum(~is_zero)
    return np.asarray(np.bincount(run, values * is_zero)[run] * is_zero)


@dataclass(frozen=True)
class ZeroSales:
    """An alert whenever nothing sold.

    >>> rule = sw.rivals.ZeroSales()
    """

    def fit(self, sales: SalesSource, **_: Any) -> FittedRule:
        """Note the products and their history. The rule has nothing to learn.

        Args:
            sales: As `read_sales` takes them.
            **_: The other rules' options, which are ignored.

        Returns:
            A `FittedRule`.

        >>> rule.fit(earlier)
        ZeroSales(), fitted to 1 products
        """
        products = read_sales(sales).by_product()
        return FittedRule(
            self, {name: _ProductRule(x, _encoding(x, covariates=[]), self._raised) for name, x in products}
        )

    def _raised(self, design: Design) -> np.ndarray:
        return np.asarray(design.panel.counts == 0)


class _OnOneState(ABC):
    def fit(self, sales: SalesSource, **fitting: Any) -> FittedRule:
        """Fit the hierarchical model with one state, by which the rule judges a count.

        Args:
            sales: As `read_sales` takes them.
            **fitting: The options of `ShelfHMM.fit_each`.

        Returns:
            A `FittedRule`.

        >>> fitted = sw.rivals.ZeroRun().fit(earlier, method="fast", seed=1, progress=False)
        """
        return self.on(ShelfHMM(1).fit_each(sales, **fitting))

    def on(self, fits: ShelfFits) -> FittedRule:
        """Use one-state fits that are already made, as when several rules share them.

        Args:
            fits: From `ShelfHMM(1).fit_each`.

        Returns:
            A `FittedRule`.

        >>> fits = sw.ShelfHMM(1).fit_each(earlier, method="fast", seed=1, progress=False)
        >>> strict, loose = (sw.rivals.LowProbability(level).on(fits) for level in (0.01, 0.05))
        """

        def raised(fit: Any, design: Design) -> np.ndarray:
            return self._raised(design, fit.parameters.predictive_log_density(design))

        return FittedRule(
            self, {name: _ProductRule(x.sales, x.data.encoding, partial(raised, x)) for name, x in fits.items()}
        )

    @abstractmethod
    def _raised(self, design: Design, log_density: np.ndarray) -> np.ndarray: ...


@dataclass(frozen=True)
class LowProbability(_OnOneState):
    """The paper's "binomial model": an alert when a count is improbable for a stocked shelf.

    Args:
        level: The probability under which to alert (beta).

    >>> rule = sw.rivals.LowProbability(level=0.05)
    """

    level: float = 0.01

    def __post_init__(self) -> None:
        require_share("level", self.level)

    def _raised(self, design: Design, log_density: np.ndarray) -> np.ndarray:
        return np.asarray(log_density < np.log(self.level))


@dataclass(frozen=True)
class ZeroRun(_OnOneState):
    """The paper's "binomial zero sales": an alert when the last few counts are zeros, and improbably so.

    Args:
        length: How many periods of zeros (Z).
        level: Their joint probability, under which to alert.

    >>> rule = sw.rivals.ZeroRun(length=2, level=0.01)
    """

    length: int = 1
    level: float = 0.05

    def __post_init__(self) -> None:
        require_whole("length", self.length, 1)
        require_share("level", self.level)

    def _raised(self, design: Design, log_density: np.ndarray) -> np.ndarray:
        raised = np.zeros(log_density.shape, dtype=bool)
        for store, seen in enumerate(design.panel.observed > 0):
            terms = pd.Series(np.where(design.panel.counts[store] == 0, log_density[store], np.nan)[seen])
            raised[store, seen] = terms.rolling(self.length).sum() < np.log(self.level)
        return raised


@dataclass(frozen=True)
class ProcessControl:
    """The retailer's rule: an alert when incidence falls below a control limit on a regression's residuals.

    Incidence is the share of a store's tickets that have the product. It is regressed on a trend and the model's
    default covariates.

    Args:
        level: The limit is this quantile (alpha) of the standardised residuals, pooled over the product's stores.
        cleaning: Runs of zeros less probable than this (gamma, which the paper does not give) are left out of the
            regression.

    >>> rule = sw.rivals.ProcessControl(level=0.01)
    """

    level: float = 0.01
    cleaning: float = 0.05

    def __post_init__(self) -> None:
        require_share("level", self.level)
        require_share("cleaning", self.cleaning)

    def fit(self, sales: SalesSource, **_: Any) -> FittedRule:
        """Fit each store's regression, and each product's limit.

        Args:
            sales: As `read_sales` takes them.
            **_: The other rules' options, which are ignored.

        Returns:
            A `FittedRule`.

        >>> alerts = rule.fit(earlier).alerts(later)
        """
        return FittedRule(self, {name: self._fit_product(part) for name, part in read_sales(sales).by_product()})

    def _fit_product(self, sales: Sales) -> _ProductRule:
        encoding = _encoding(sales)
        design, lines, residuals = encoding.encode(sales.rows).design, {}, [np.empty(0)]
        panel, origin = design.panel, design.periods.dates.to_numpy()[0]
        for store, name in enumerate(design.periods.stores):
            seen = panel.observed[store] > 0
            counts, exposure = panel.counts[store, seen], panel.exposure[store, seen]
            rate = counts.sum() / (exposure.sum() or 1.0)
            log_zero = exposure * (np.log1p(-min(rate, 1 - 1e-12)) if encoding.has_trials else -rate)
            clean = _zero_run_totals(counts == 0, log_zero) >= np.log(self.cleaning)
            matrix, incidence = _regressors(design, store, origin)[seen][clean], (counts / exposure)[clean]
            if len(matrix) > matrix.shape[1] + 1:  # otherwise the store has no limit, and raises no alert
                coefficients = np.linalg.lstsq(matrix, incidence, rcond=None)[0]
                rest = incidence - matrix @ coefficients
                lines[name] = coefficients, rest.std() or 1.0
                residuals.append(rest / lines[name][1])
        limit = np.quantile(np.concatenate(residuals), self.level) if lines else 0.0

        def raised(later: Design) -> np.ndarray:
            floor = np.full(later.panel.counts.shape, -np.inf)
            for store, name in enumerate(later.periods.stores):
                if name in lines:
                    floor[store] = _regressors(later, store, origin) @ lines[name][0] + limit * lines[name][1]
            return np.asarray(later.panel.counts / later.panel.exposure < floor)

        return _ProductRule(sales, encoding, raised)


def _regressors(design: Design, store: int, origin: np.datetime64) -> np.ndarray:
    years = (design.periods.dates.to_numpy() - origin) / np.timedelta64(365, "D")
    return np.column_stack([np.ones_like(years), years, design.panel.columns[store].T])
