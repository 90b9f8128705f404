"""The paper's augmented data: each customer's choice in order of arrival, and the Gibbs sweep over it.

`choices` holds the row bought, or -1, for the customers of periods with a sell-out; elsewhere the order does
not matter. `Periods.queue` says where each period's customers begin.
"""

import math
from typing import Any

import numpy as np

from shelfwise.kernels.jit import inner_kernel, kernel
from shelfwise.kernels.shares import Periods, Work, backpropagate, fill_shares, open_period, workspace


@inner_kernel
def _order_log_probability(
    choices: np.ndarray, sales: np.ndarray, periods: Periods, period: int, work: Work, segment_of: np.ndarray
) -> tuple[float, int]:
    """Equations 3 and 4 for one period's choices, with tastes averaged out; and the number of segments."""
    first, count = periods.first[period], periods.first[period + 1] - periods.first[period]
    counts, segment = work.by_shares, 0
    for k in range(count + 1):
        counts[0, k] = 0.0 if choices.size else sales[first + k] if k < count else periods.customers[period]
    for j in range(count):
        work.last[j], work.sold[j] = count, 0.0
        counts[0, count] -= counts[0, j]
    for customer in range(choices.size):
        j, segment_of[customer] = choices[customer] - first if choices[customer] >= 0 else count, segment
        counts[segment, j] += 1
        if j < count and periods.sell_out[first + j] >= 0:
            work.sold[j] += 1
            if work.sold[j] == sales[first + j]:
                work.last[j], segment = segment, segment + 1
                for k in range(count + 1):
                    counts[segment, k] = 0.0
    value = 0.0
    for part in range(segment + 1):
        fill_shares(part, count, periods.weights, work)
        for k in range(count + 1):
            if counts[part, k]:
                value += counts[part, k] * math.log(work.shares[part, k])
                work.by_shares[part, k] = counts[part, k] / work.shares[part, k]
    return value, segment + 1


@kernel
def _check_choices(choices: np.ndarray, periods: Periods) -> None:
    if choices.size != periods.queue[-1]:
        raise ValueError("There must be one choice for each customer of the periods with a sell-out.")
    for period in range(periods.customers.size):
        for row in choices[periods.queue[period] : periods.queue[period + 1]]:
            if row != -1 and not periods.first[period] <= row < periods.first[period + 1]:
                raise ValueError("A choice must be -1, or a row of the customer's own period.")


@kernel
def order_likelihood(
    utility: np.ndarray, loading: np.ndarray, choices: np.ndarray, sales: np.ndarray, periods: Periods
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each period's ln [P(order) x the number of orders], and its derivatives in the utilities and loadings.

    Averaged over all orders alike, that is the probability of the sales.
    """
    _check_choices(choices, periods)
    work, segment_of, values = workspace(periods), np.empty(choices.size, np.int64), np.empty(periods.customers.size)
    by_utility, by_loading = np.empty(sales.size), np.empty(loading.shape)
    for period in range(values.size):
        count, idle = open_period(utility, loading, periods, period, work), periods.customers[period] * 1.0
        value, segments = _order_log_probability(
            choices[periods.queue[period] : periods.queue[period + 1]], sales, periods, period, work, segment_of
        )
        backpropagate(segments, periods, period, work, by_utility, by_loading)
        for row in range(periods.first[period], periods.first[period] + count):
            value, idle = value - math.lgamma(sales[row] + 1), idle - sales[row]
        values[period] = value + math.lgamma(periods.customers[period] + 1.0) - math.lgamma(idle + 1)
    return values, by_utility, by_loading


@kernel
def swap_pairs(
    utility: np.ndarray,
    loading: np.ndarray,
    choices: np.ndarray,
    sales: np.ndarray,
    periods: Periods,
    rng: np.random.Generator,
) -> int:
    """Pair each period's customers at random, and swap each pair's choices by equation 11, in place. Counts swaps."""
    _check_choices(choices, periods)
    work, segment_of, shuffled, swaps = (
        workspace(periods),
        np.empty(choices.size, np.int64),
        np.empty(choices.size, np.int64),
        0,
    )
    for period in range(periods.customers.size):
        own, first = choices[periods.queue[period] : periods.queue[period + 1]], periods.first[period]
        count = open_period(utility, loading, periods, period, work)
        for customer in range(own.size):
            other = int(rng.random() * (customer + 1))
            shuffled[customer] = shuffled[other]
            shuffled[other] = customer
        current = _order_log_probability(own, sales, periods, period, work, segment_of)[0]
        for pair in range(own.size // 2):
            one, two = shuffled[2 * pair], shuffled[2 * pair + 1]
            a, b = own[one], own[two]
            if a == b:
                continue
            own[one], own[two] = b, a
            moves_a_sell_out = (a >= 0 and periods.sell_out[a] >= 0) or (b >= 0 and periods.sell_out[b] >= 0)
            if moves_a_sell_out:
                gain = _order_log_probability(own, sales, periods, period, work, segment_of)[0] - current
            else:  # nobody else's shelf changes
                at_one, at_two = work.shares[segment_of[one]], work.shares[segment_of[two]]
                j, k = a - first if a >= 0 else count, b - first if b >= 0 else count
                gain = math.log(at_one[k] / at_two[k] * at_two[j] / at_one[j])
            if rng.random() * (1 + math.exp(-gain)) < 1:
                current, swaps = current + gain, swaps + 1
            else:
                own[one], own[two] = a, b
                if moves_a_sell_out:
                    _order_log_probability(own, sales, periods, period, work, segment_of)
    return swaps


def shuffled_choices(sales: np.ndarray, periods: Periods, rng: Any = None, size: Any = None) -> np.ndarray:
    """A random order of choices that agrees with the sales."""
    first, queue = periods.first, periods.queue
    choices = np.full(queue[-1], -1)
    for period in np.flatnonzero(np.diff(queue)):
        rows, own = np.arange(first[period], first[period + 1]), choices[queue[period] : queue[period + 1]]
        own[: int(sales[rows].sum())] = np.repeat(rows, sales[rows].astype(int))
        rng.shuffle(own)
    return choices
