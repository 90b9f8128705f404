"""The fields of `ShelfHMM`, which describes them, and their checks."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal, Self

from shelfwise.core.fit import Data
from shelfwise.core.model import Model, Result, as_names
from shelfwise.core.priors import Prior, Support, checked_priors
from shelfwise.data.availability.sell_outs import STOCK_COLUMNS
from shelfwise.data.errors import InputError
from shelfwise.data.options import require_choice
from shelfwise.inference.sampling import require_whole
from shelfwise.inference.summaries import require_share
from shelfwise.models.shelf_hmm.design.default_priors import DEFAULTS
from shelfwise.models.shelf_hmm.design.families import FAMILIES
from shelfwise.models.shelf_hmm.design.hierarchy import is_positive
from shelfwise.models.shelf_hmm.model import BETWEEN_STORES, BY_THE_HOUR, PRIORS
from shelfwise.models.shelf_hmm.terms import Term
from shelfwise.models.shelf_hmm.terms.signals import SIGNALS

# How a model differs from the one that its terms make. A "given" likelihood is in a pm.Model that no class can rebuild.
Changes = Literal["nothing", "priors", "likelihood", "given likelihood"]
_CHOICES = {
    "emission": ("auto", *FAMILIES),
    "initial": ("equal", "stationary"),
    "covariance": ("diagonal", "full"),
    **dict.fromkeys(
        ("oos_state", "exposure", *SIGNALS, "drift", "bulk", "pool", "calibrate", "stock"), (None, True, False)
    ),
    "paper": (True, False),
}


@dataclass(frozen=True, repr=False)
class ShelfSettings(Model[Data, Result]):
    states: int | None = None
    _: KW_ONLY
    oos_state: bool | None = None
    epsilon: float | None = None
    emission: str = "auto"
    exposure: bool | None = None
    covariates: Sequence[str] | None = None
    transition_covariates: Sequence[str] | None = None
    initial: Literal["equal", "stationary"] = "equal"
    covariance: Literal["diagonal", "full"] = "diagonal"
    priors: Mapping[str, Prior] | tuple[tuple[str, Prior], ...] = ()
    depletion: bool | None = None
    supply: bool | None = None
    traffic: bool | None = None
    drift: bool | None = None
    bulk: bool | None = None
    pool: bool | None = None
    calibrate: bool | None = None
    paper: bool = False
    stock: bool | None = None
    terms: Sequence[Term] = ()

    def __post_init__(self) -> None:
        if self.states is not None:
            require_whole("states", self.states, 1)
            self._replace(states=int(self.states))
        for name, choices in _CHOICES.items():
            require_choice(name, getattr(self, name), choices)
        terms = _checked_terms(self.terms)
        checked: dict[str, Any] = {"terms": terms, "priors": _checked(self.priors, terms)}
        if self.epsilon is not None:
            require_share("epsilon", self.epsilon)
            checked["epsilon"] = float(self.epsilon)
        for name in ("covariates", "transition_covariates"):
            if (names := getattr(self, name)) is not None:
                checked[name] = as_names(names)
        self._replace(**checked)
        moved = {predictor for term in terms for predictor in term.predictors}
        if self.states == 1 and (self.oos_state or self.transition_covariates or "transition" in moved):
            raise InputError("One state leaves no room for an out-of-stock state or transitions. Use states=2 or more.")
        if self.bulk and self.emission not in ("auto", "negative_binomial"):
            raise InputError("bulk=True is a part of the negative binomial. Use that emission, or leave it out.")
        if self.stock and self.emission == "binomial":
            raise InputError("stock=True counts units, and the binomial counts tickets. Use another emission.")
        if (self.depletion or self.supply or self.stock or moved & {"run_out", "stay_out"}) and not self.has_oos_state:
            raise InputError(
                "Depletion, supply, stock and terms on run_out or stay_out are about the out-of-stock state. Keep that "
                "state, or leave them out."
            )

    @property
    def has_oos_state(self) -> bool:
        """Whether the lowest state is the fixed empty one of equation 5."""
        return self.states != 1 and self.oos_state is not False

    @property
    def only_in_paper(self) -> str:
        """Name a setting that only the paper's model has, and which so chooses it; or give "" if there is none."""
        moved = {predictor for term in self.terms for predictor in term.predictors}
        others = {name.partition("[")[0] for name in dict(self.priors)} - _default_models_priors(self.terms)
        chosen = {
            "paper=True": self.paper,
            f"states={self.states}": self.states not in (None, 2),
            "oos_state=False": self.oos_state is False,
            "emission='binomial'": self.emission == "binomial",
            "a covariate of the transitions": self.transition_covariates or "transition" in moved,
            "initial='stationary'": self.initial == "stationary",
            "covariance='full'": self.covariance == "full",
            f"a prior for {min(others, default='')!r}": others,
        }
        return next((name for name, is_chosen in chosen.items() if is_chosen), "")

    def takes_paper(self, columns: Collection[str]) -> bool:
        """Say whether a table with these columns, all filled in, is fitted by the paper's model."""
        has_tickets = "tickets" in columns and "store_tickets" in columns
        return bool(self.only_in_paper) or (has_tickets and self.prefers_binomial(columns))

    def prefers_binomial(self, columns: Collection[str]) -> bool:
        """Say whether the binomial is to be chosen, if the tickets allow it."""
        return self.emission == "auto" and not self.bulk and not self.drift and not self.uses_stock(columns)

    @property
    def pools(self) -> bool:
        """Whether products that are fitted together learn from one another."""
        return not self.paper if self.pool is None else self.pool

    def uses_stock(self, columns: Collection[str]) -> bool:
        """Say whether a table with these columns is fitted with its stock, deliveries and flags."""
        if self.stock is not None:
            return self.stock
        if self.paper or self.emission == "binomial" or not self.has_oos_state:
            return False
        return "units" in columns and any(name in columns for name in (*STOCK_COLUMNS, "received"))

    def changes_in(self, data: Data) -> Changes:
        """What a subclass's `define` has changed."""
        raise NotImplementedError

    def to_json(self) -> dict[str, Any]:
        return super().to_json() | {"terms": [term.to_json() for term in self.terms]}

    @classmethod
    def from_json(cls, saved: Mapping[str, Any]) -> Self:
        return super().from_json({**saved, "terms": [Term.from_json(term) for term in saved["terms"]]})


def _checked_terms(given: Any) -> tuple[Term, ...]:
    terms = tuple(given) if isinstance(given, list | tuple) else () if given is None else (given,)
    for term in terms:
        if isinstance(term, type) and issubclass(term, Term):
            raise InputError(f"{term.__name__} is a class, not a term. Write {term.__name__}().")
        if not isinstance(term, Term):
            raise InputError(f"{term!r} is not a term. Give, say, sw.terms.Covariate('rain') or sw.terms.Season().")
        term.check()
    return terms


def _default_models_priors(terms: Sequence[Term]) -> set[str]:
    names = {*PRIORS, *BETWEEN_STORES, *BY_THE_HOUR["means"], "product_sd", "category_sd", "day_shape_effect_scale"}
    for term in terms:
        names |= {term.block(on) for on in term.predictors}
        names |= {f"{term.block(on)}_scale" for on in term.predictors if term.differs_by(on)}
    return names


def _checked(priors: Any, terms: Sequence[Term]) -> tuple[tuple[str, Prior], ...]:
    blocks = [*DEFAULTS, *(term.block(predictor) for term in terms for predictor in term.predictors)]
    supports: dict[str, Support] = dict.fromkeys(blocks, "real")
    supports |= {f"{block}_scale": "positive" for block in blocks}
    supports |= {name: "positive" if is_positive(name) else "real" for name in _default_models_priors(terms)}
    wholes = {name: str(name).partition("[")[0] for name in dict(priors or {})}
    return checked_priors(priors, supports | {name: supports[x] for name, x in wholes.items() if x in supports})
