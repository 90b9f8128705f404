"""Simulated shelves that follow the paper's chain, and are audited after runs of zero sales."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from shelfwise.core.simulation import Simulation, simulated_rows
from shelfwise.data.readers.amounts import amount, amounts
from shelfwise.data.tables import KEYS, Audits, Reading, Sales, in_order
from shelfwise.inference.sampling import resolve_seed

_GROUP_SPREAD = 0.4
_MEAN_NONZERO = 3


@dataclass(frozen=True, eq=False)
class AuditSimulation(Simulation):
    """`data` holds the audits, and `truth` each period's `out_of_stock` and the units `lost`."""

    sales: Sales


def simulate(
    chain: Mapping[str, float],
    pool: list[str],
    stores: int,
    products: int,
    periods: int,
    audit_after: int | tuple[int, int] | None,
    seed: int | None,
) -> AuditSimulation:
    rng, rows = np.random.default_rng(resolve_seed(seed)), simulated_rows(stores, products, periods)
    series = rows.iloc[::periods]
    group = series.groupby(pool).ngroup().to_numpy() if pool else np.zeros(len(series), int)
    spread = _GROUP_SPREAD * bool(pool) * rng.standard_normal((3, group.max() + 1))[:, group]
    w, p, r = expit(logit([[amount(name, chain[name], most=1)] for name in "wpr"]) + spread)
    low, high = np.broadcast_to(amounts("audit_after", audit_after or periods + 1, least=1, whole=True), 2).astype(int)
    shape = (periods, len(series))
    # Drawn beforehand, so that policies simulated with one seed face the same customers
    wanted = (rng.random(shape) >= p) * (1 + rng.poisson(_MEAN_NONZERO - 1, shape))
    luck, patience = rng.random(shape), rng.integers(low, high + 1, shape)
    out, audited = np.zeros(shape, bool), np.zeros(shape, int)
    empty, zeros, limit = np.zeros(len(series), bool), np.zeros(len(series), int), patience[-1]
    for t in range(periods):
        out[t] = empty = luck[t] < np.where(empty, r, w)
        zeros = np.where(empty | (wanted[t] == 0), zeros + 1, 0)
        due = zeros >= limit
        audited[t] = zeros * due
        empty, zeros = empty & ~due, zeros * ~due
        limit = np.where(zeros == 0, patience[t], limit)
    rows = rows.assign(out_of_stock=out.T.ravel(), zeros=audited.T.ravel(), lost=(wanted * out).T.ravel())
    sold = rows[KEYS].assign(units=(wanted * ~out).T.ravel() * 1.0)
    sales = Sales(in_order(sold), reading=Reading("simulated sales"))
    visits = in_order(rows.loc[rows["zeros"] > 0, [*KEYS, "zeros", "out_of_stock"]])
    audits = Audits(visits, reading=Reading("simulated audits"))
    by_series = pd.DataFrame({"store": series["store"], "product": series["product"], "w": w, "p": p, "r": r})
    return AuditSimulation(audits, rows.drop(columns="zeros"), {**chain, "series": by_series}, sales)
