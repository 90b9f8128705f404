"""Lemma 1's recursion over a run of zero sales, compiled.

A state is (empty, stocked, empty_periods, stocked_periods): the joint probabilities of the run and of each
last state, and the same weighted by the number of periods spent empty, which replaces the paper's sum over
2^(z-1) paths. All but `stocked` are divided by w, so that w = 0 has a limit, and each step rescales the four.
"""

import numpy as np

from shelfwise.kernels.jit import kernel

State = tuple[float, float, float, float]
_AFTER_A_SALE = (0.0, 1.0, 0.0, 0.0)
_TINY = 1e-100  # in place of p = 0 or r = 0, where a run of zeros can be impossible
_STEPPED = 256  # longer thresholds are found by squaring
_DOUBLINGS = 52  # beyond which a float no longer counts periods
_LONGEST_SEARCH = 10**7
_CYCLE = 15  # hours between scheduled counts, in the paper's simulation


@kernel
def _step(state: State, p: float, w: float, r: float) -> tuple[State, float]:
    """The state after one more zero, and what it was divided by."""
    empty, stocked, empty_periods, stocked_periods = state
    p, r = max(p, _TINY), max(r, _TINY)
    fixed, quiet = (1 - r) * p * w, (1 - w) * p
    now_empty, now_stocked = r * empty + stocked, fixed * empty + quiet * stocked
    scale = now_empty + now_stocked
    now_empty_periods = now_empty + r * empty_periods + w * stocked_periods
    now_stocked_periods = (1 - r) * p * empty_periods + quiet * stocked_periods
    shrink = 1 / scale
    return (now_empty * shrink, now_stocked * shrink, now_empty_periods * shrink, now_stocked_periods * shrink), scale


@kernel
def _probability(state: State, w: float, prior: float) -> float:
    """Proposition 4. A prior of one half gives the chain's own filter."""
    empty, stocked = prior * w * state[0], (1 - prior) * state[1]
    if w == 0 or prior == 0:
        return 0.0
    return empty / (empty + stocked) if stocked > 0 else 1.0


@kernel
def _exposure(state: State, w: float, prior: float) -> float:
    return _probability(state, w, prior) * state[2] / state[0]


@kernel
def run_filter(z: np.ndarray, p: np.ndarray, w: np.ndarray, r: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """P(empty | z), and the expected periods out given that it is, shaped (2, n)."""
    found, state, reached = np.empty((2, z.size)), _AFTER_A_SALE, 0
    for i in range(z.size):
        if i and (z[i] < reached or p[i] != p[i - 1] or w[i] != w[i - 1] or r[i] != r[i - 1]):
            state, reached = _AFTER_A_SALE, 0
        while reached < z[i]:
            state, reached = _step(state, p[i], w[i], r[i])[0], reached + 1
        found[0, i], found[1, i] = _probability(state, w[i], prior[i]), state[2] / state[0]
    return found


@kernel
def _product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    product = np.zeros((4, right.shape[1]))
    for i in range(4):
        for j in range(right.shape[1]):
            for k in range(4):
                product[i, j] += left[i, k] * right[k, j]
    largest = max(product[0, 0], product[0, -1], product[1, 0], product[1, min(1, right.shape[1] - 1)])
    for i in range(4):
        for j in range(right.shape[1]):
            product[i, j] /= largest
    return product


@kernel
def _distant_break_even(state: State, need: float, p: float, w: float, r: float, prior: float) -> float:
    """How many more zeros it takes, by a binary search over powers of the recursion's matrix."""
    matrix, p, r = np.zeros((4, 4)), max(p, _TINY), max(r, _TINY)
    matrix[0, 0], matrix[0, 1], matrix[1, 0], matrix[1, 1] = r, 1.0, (1 - r) * p * w, (1 - w) * p
    matrix[2, 0], matrix[2, 1], matrix[2, 2], matrix[2, 3] = r, 1.0, r, w
    matrix[3, 2], matrix[3, 3] = (1 - r) * p, (1 - w) * p
    short, powers = np.array(state).reshape(4, 1), [matrix]

    def suffices(column: np.ndarray) -> bool:
        return _exposure((column[0, 0], column[1, 0], column[2, 0], column[3, 0]), w, prior) >= need

    while not suffices(_product(powers[-1], short)):
        if len(powers) > _DOUBLINGS:
            return np.inf
        powers.append(_product(powers[-1], powers[-1]))
    steps = 1.0
    for doubling in range(len(powers) - 2, -1, -1):
        further = _product(powers[doubling], short)
        if not suffices(further):
            short, steps = further, steps + 2.0**doubling
    return steps


@kernel
def break_even(need: np.ndarray, p: np.ndarray, w: np.ndarray, r: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """Equation 3: the least z at which P(empty) x periods out reaches `need`, which is k / M."""
    found = np.full(need.size, np.inf)
    for i in range(need.size):
        if need[i] == np.inf or (need[i] > 0 and (w[i] == 0 or prior[i] == 0)):
            continue
        state = _AFTER_A_SALE
        for z in range(1, _STEPPED + 1):
            state = _step(state, p[i], w[i], r[i])[0]
            if _exposure(state, w[i], prior[i]) >= need[i]:
                found[i] = z
                break
        else:
            found[i] = _STEPPED + _distant_break_even(state, need[i], p[i], w[i], r[i], prior[i])
    return found


@kernel
def _cycle_step(cycle: State, p: float, w: float, r: float) -> State:
    """A cycle ends at a sale or an audit, and either leaves a stocked shelf.

    `cycle` is (P(run goes on, empty), P(run goes on, stocked), expected length, expected periods empty).
    """
    empty, stocked, length, out = cycle
    now_empty = r * empty + w * stocked
    return now_empty, p * ((1 - r) * empty + (1 - w) * stocked), length + empty + stocked, out + now_empty


@kernel
def _unaudited_share(w: float, r: float) -> float:
    return w / (w + (1 - r)) if w > 0 else 0.0


@kernel
def cycle_rates(z: np.ndarray, p: np.ndarray, w: np.ndarray, r: np.ndarray) -> np.ndarray:
    """Audits per period, and the share of periods empty, under threshold z (which may be inf); shaped (2, n)."""
    found, cycle, reached = np.empty((2, z.size)), _AFTER_A_SALE, 0
    for i in range(z.size):
        if i and (z[i] < reached or p[i] != p[i - 1] or w[i] != w[i - 1] or r[i] != r[i - 1]):
            cycle, reached = _AFTER_A_SALE, 0
        if z[i] == np.inf:
            found[0, i], found[1, i] = 0.0, _unaudited_share(w[i], r[i])
            continue
        while reached < z[i] and cycle[0] + cycle[1] > _TINY:
            cycle, reached = _cycle_step(cycle, p[i], w[i], r[i]), reached + 1
        found[0, i], found[1, i] = (cycle[0] + cycle[1]) / cycle[2], cycle[3] / cycle[2]
    return found


@kernel
def long_run(need: np.ndarray, p: np.ndarray, w: np.ndarray, r: np.ndarray) -> np.ndarray:
    """The z that minimises `need` x audits per period + the share of periods empty, or inf if none beats never."""
    found = np.full(need.size, np.inf)
    for i in range(need.size):
        cycle, belief, previous = _AFTER_A_SALE, -1.0, np.inf
        best = _unaudited_share(w[i], r[i]) * (1 - 1e-12)
        for z in range(1, _LONGEST_SEARCH if w[i] > 0 and need[i] < np.inf else 0):
            cycle = _cycle_step(cycle, p[i], w[i], r[i])
            going_on = cycle[0] + cycle[1]
            cost = (need[i] * going_on + cycle[3]) / cycle[2]
            if cost < best:
                best, found[i] = cost, z
            # A belief that only grows gives one minimum. Once it stands still, the cost heads straight for never's.
            if (cost > previous and r[i] >= w[i]) or going_on < 1e-14 or abs(cycle[0] / going_on - belief) < 1e-15:
                break
            belief, previous = cycle[0] / going_on, cost
    return found


@kernel
def run_shelves(demand: np.ndarray, shrinkage: np.ndarray, low: int, full: int, threshold: float) -> np.ndarray:
    """Section 5's steps 1 to 4 for runs shaped (run, hour). Gives each run's audits and lost sales."""
    totals = np.zeros((2, len(demand)))
    for run in range(len(demand)):
        stock, zeros = full, 0
        for hour in range(demand.shape[1]):
            if hour % _CYCLE == 0:
                totals[0, run] += 1
                stock = full if stock <= low else stock
            wanted, taken = demand[run, hour], shrinkage[run, hour]
            sold = wanted if wanted <= stock else round(stock * wanted / (wanted + taken))
            stock = max(stock - sold - taken, 0)
            totals[1, run] += wanted - sold
            zeros = 0 if sold else zeros + 1
            if zeros >= threshold:
                totals[0, run] += 1
                stock, zeros = full if stock <= low else stock, 0
    return totals
