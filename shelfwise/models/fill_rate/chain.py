"""A policy's exact long-run measures, from the Markov chain of the stock and every order on its way."""

import math

import numpy as np

from shelfwise.models.fill_rate.demands import Demands
from shelfwise.models.fill_rate.ordering import Ordering

_LOST = -1  # in place of a stock of 0, once a customer has been turned away since the last delivery
_LEAK = 1e-12  # back to a full shelf, so that a periodic or reducible chain has one answer
_DENSE, _ITERATIONS = 150, 2000
State = tuple[int, int, tuple[int, ...]]  # the place in the cycle, the stock, and what arrives after each coming period


def _moves(s: int, full: int, ordering: Ordering, cycle: int, most: int) -> tuple[np.ndarray, np.ndarray] | None:
    """Each state's place and stock; and each move's states, demand, undershoot or -1, and delivery: 1, or 2 if no
    sale was lost before it. A demand one above the stock stands for any above it. None if there are too many moves.
    """
    states: list[State] = [(0, full, (0,) * (ordering.lead_time or 0))]
    numbers, moves, (review, _, most_open) = {states[0]: 0}, [], ordering.rules
    for number, (place, stock, coming) in enumerate(states):  # which grows
        on_order, shelf = sum(coming), max(stock, 0)
        may_order = (place + 1) % review == 0 and len(coming) - coming.count(0) < most_open
        for demand in range(shelf + 2):
            left = _LOST if demand > shelf or stock == _LOST else shelf - demand
            position = max(left, 0) + on_order
            units = ordering.quantity(s, full, position, 0) if may_order else 0
            arriving, *later = (*coming, units)
            state = (place + 1) % cycle, max(left, 0) + arriving if arriving else left, tuple(later)
            if state not in numbers:
                numbers[state] = len(states)
                states.append(state)
            delivery = (arriving > 0) * (1 + (left != _LOST))
            moves.append((number, numbers[state], demand, s - position if units else -1, delivery))
        if len(moves) + len(states) - number > most:
            return None
    return np.array([(place, max(stock, 0)) for place, stock, _ in states]).T, np.array(moves).T


def _long_run(source: np.ndarray, target: np.ndarray, chances: np.ndarray, count: int) -> np.ndarray:
    """(row, state), from each row's `chances` of the moves."""
    from scipy import sparse
    from scipy.sparse.linalg import spsolve

    start = np.eye(1, count)[0]
    if count <= _DENSE:
        flows = np.array([np.bincount(target * count + source, row, count**2) for row in chances])
        visits = np.linalg.solve(np.eye(count) - (1 - _LEAK) * flows.reshape(-1, count, count), start[:, None])[..., 0]
        return np.asarray(visits / visits.sum(axis=1, keepdims=True))
    found = []
    for row in chances:
        matrix, shares = sparse.csr_array((row, (target, source)), (count, count)), start
        for _ in range(_ITERATIONS):  # far quicker than elimination, unless cycles are very long
            shares, before = (shares + matrix @ shares) / 2, shares
            if abs(shares - before).sum() < 1e-13:
                break
        else:
            shares = spsolve((sparse.eye_array(count) - (1 - _LEAK) * matrix).tocsc(), start)
        found.append(shares / shares.sum())
    return np.array(found)


def exact(demands: Demands, s: int, full: int, ordering: Ordering, most: int) -> tuple[np.ndarray, np.ndarray] | None:
    """As `cycles.exact`, or None if the chain has over `most` moves or the case is not one for a chain."""
    cycle = math.lcm(demands.cycle, ordering.review)
    if ordering.lead_time is None or demands.paths is not None or cycle * full * (full - s) > most:
        return None
    if ordering.lead_time > 60 or (found := _moves(s, full, ordering, cycle, most)) is None:
        return None
    (place, stock), (source, target, demand, undershoot, delivery) = found
    pmfs, part = demands.pmfs(stock.max() + 2), place[source] % demands.cycle
    beyond = (1 - pmfs.cumsum(axis=2) + pmfs).clip(0)
    chances = np.where(demand > stock[source], beyond[part, :, demand].T, pmfs[part, :, demand].T)
    shares = _long_run(source, target, chances, len(stock))
    flows = shares[:, source] * chances
    deliveries, served = flows @ (delivery > 0), flows @ np.minimum(demand, stock[source]) / demands.means
    measures = np.c_[served.clip(max=1), 1 / deliveries, flows @ (delivery == 2) / deliveries, shares @ stock]
    orders = np.array([np.bincount(undershoot + 1, row, s + 2)[1:] for row in flows])
    return measures, orders / orders.sum(axis=1, keepdims=True)
