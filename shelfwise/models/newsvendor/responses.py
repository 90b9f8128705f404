"""The shares who wait or switch, from counts of how customers responded to a stockout."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from shelfwise.data.amounts import read_numbers
from shelfwise.data.errors import InputError
from shelfwise.data.sources import Source
from shelfwise.inference.fit import Replicas, Statistic
from shelfwise.inference.grouped import GroupedProblem
from shelfwise.inference.grouped_fit import GroupedFit
from shelfwise.inference.priors import checked_priors
from shelfwise.inference.problem import Simulation, log_mean, simulated_rows
from shelfwise.inference.sampling import require_whole, settle_seed
from shelfwise.inference.settings import Priors, Settings
from shelfwise.models.newsvendor.response_odds import (
    ODDS,
    ODDS_PRIORS,
    RESPONSES,
    SCALE_PRIORS,
    response_terms,
    simulate_responses,
    to_shares,
)

_TRUE_SHARES, _STORE_SPREAD = np.array([0.15, 0.3, 0.15, 0.4]), 0.3


class ResponseProblem(GroupedProblem):
    """A customer is one observation, whose `value` is the position of their response in RESPONSES."""

    default_priors, quantity, parameters = {**ODDS_PRIORS, **SCALE_PRIORS}, "responses to a stockout", ODDS

    def __init__(self, model: Any, tables: Mapping[str, pd.DataFrame], facts: Mapping[str, Any]) -> None:
        super().__init__(model, tables, facts)
        self.keys, self.term_kernel, self.term_simulator = ["store"], response_terms, simulate_responses

    @classmethod
    def read(cls, model: Any, counts: Source) -> Self:
        rows, source = read_numbers(counts, RESPONSES, whole=True)
        rows = rows.assign(store=rows.get("store", "store")).groupby("store", as_index=False)[list(RESPONSES)].sum()
        if not rows[list(RESPONSES)].any(axis=None):
            raise InputError(f"{source}: every count is zero. Give the responses of some customers.")
        return cls(model, {"counts": rows}, {"source": source})

    @cached_property
    def observations(self) -> pd.DataFrame:
        rows = self.tables["counts"]
        counts = rows[list(RESPONSES)].to_numpy(int).ravel()
        cell = np.repeat(np.arange(len(counts)), counts)
        return pd.DataFrame({"store": rows["store"].to_numpy()[cell // 4], "value": cell % 4})

    @property
    def given(self) -> np.ndarray:
        return np.zeros(len(self.observations))

    @property
    def parts(self) -> dict[str, np.ndarray]:
        return {"response": np.ones(len(self.observations), bool)}

    def guesses(self) -> list[np.ndarray]:
        return [np.zeros((len(self.groups), len(ODDS)))]

    @property
    def statistics(self) -> dict[str, Statistic]:
        def share(at: int) -> Statistic:
            return lambda values, _: float((values == at).mean())

        def spread(values: np.ndarray, store: np.ndarray) -> float:
            return float((np.bincount(store, values == len(ODDS)) / np.bincount(store)).std())

        return {**{name: share(at) for at, name in enumerate(RESPONSES)}, "spread of lost over stores": spread}


@dataclass(frozen=True, repr=False)
class StockoutResponse(Settings):
    """How customers respond to an empty shelf, pooled over stores.

    It takes counts in the columns `backlog`, `brand_switch`, `store_switch` and `lost`, and optionally `store`.

    Args:
        priors: Replacements for `backlog_odds`, `brand_switch_odds` and `store_switch_odds`, each against
            `lost`, and for their `_scale`s.
    """

    _: KW_ONLY
    priors: Priors = ()

    def __post_init__(self) -> None:
        self._settle(priors=checked_priors(self.priors, dict.fromkeys(ResponseProblem.default_priors, "positive")))

    def build(self, counts: Source) -> Any:
        """The `pm.Model`."""
        return ResponseProblem.read(self, counts).build()

    def fit(
        self,
        counts: Source,
        *,
        seed: int | None = None,
        cores: int | None = None,
        progress: bool = True,
        **sampling: Any,
    ) -> "ResponseFit":
        """A `ResponseFit`, with a warning if it has not converged. `sampling` is as for `ShelfHMM.fit`."""
        return ResponseFit.find(
            ResponseProblem.read(self, counts), seed, cores, progress, sampling
        ).warn_if_unconverged()

    def simulate(self, *, stores: int = 8, customers: int = 60, seed: int | None = None) -> Simulation:
        """Simulated counts, of so many `customers` in each store."""
        require_whole("customers", customers, 1)
        rng, rows = np.random.default_rng(settle_seed(seed)), simulated_rows(stores, 1, 1)[["store"]]
        odds = _TRUE_SHARES[:-1] / _TRUE_SHARES[-1]
        shares = to_shares(rng.normal(np.log(odds), _STORE_SPREAD, (stores, len(odds))))
        counts, truth = (
            rows.assign(**dict(zip(RESPONSES, x.T, strict=True))) for x in (rng.multinomial(customers, shares), shares)
        )
        return Simulation(counts, truth, dict(zip(ODDS, odds, strict=True)))

    def prior_replicas(self, counts: Source, *, draws: int, seed: int | None = None) -> Replicas:
        """Responses simulated from the prior, for `sw.prior_check`."""
        return ResponseProblem.read(self, counts).prior_replicas(draws, seed)


class ResponseFit(GroupedFit[ResponseProblem]):
    """It can be the `responses` of `Newsvendor.best_order`."""

    family, model_type, problem_type = "newsvendor", StockoutResponse, ResponseProblem

    def describe(self) -> dict[str, str]:
        return {"data": f"{len(self.observations):,} customers", **super().describe()}

    def shares(self, *, interval: float = 0.95) -> pd.DataFrame:
        """Each store's share of each `response`: `mean`, `lower` and `upper`."""
        return self.by_group(to_shares(self.problem.theta(self.draws())), "response", RESPONSES, interval)

    def share_draws(self, draws: int) -> np.ndarray:
        """The backlog, brand and store shares, averaged over the stores; shaped (draw, 3)."""
        return np.asarray(to_shares(self.problem.theta(self.draws(draws))).mean(axis=1)[:, :-1])

    def heldout_log_likelihood(self, data: Source) -> tuple[pd.DataFrame, np.ndarray]:
        later = ResponseProblem.read(self.model, data)
        return later.observations, log_mean(self.problem.log_likelihood(self.draws(), later))
