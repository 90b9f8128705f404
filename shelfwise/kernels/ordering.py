"""An (s, S) policy run period by period through given demands, compiled.

In each period demand is served, and the rest is lost. Then, in a review period, with the stock on hand and on order at
s or less and room for another open order, enough whole packs are ordered to reach S. They arrive after the lead time.
"""

import math

import numpy as np

from shelfwise.kernels.jit import kernel

_BATCHES = 20


@kernel
def _before_delivery(demand: int, share: float, luck: float) -> int:
    """How many of a period's customers come in its first `share`: the binomial's quantile at `luck`."""
    if demand > 40:
        normal = 4.91 * (luck**0.14 - (1 - luck) ** 0.14)  # Tukey's approximation of the normal quantile
        return min(max(round(demand * share + normal * math.sqrt(demand * share * (1 - share))), 0), demand)
    count, chance = 0, (1 - share) ** demand
    while luck > chance and count < demand:
        luck, chance, count = luck - chance, chance * (demand - count) / (count + 1) * share / (1 - share), count + 1
    return count


@kernel
def run_policy(
    demand: np.ndarray,
    s: int,
    full: int,
    rules: tuple[int, int, int],
    leads: np.ndarray,
    luck: np.ndarray,
    warm_up: int,
) -> tuple[np.ndarray, np.ndarray]:
    """From a full shelf through each row of `demand`, counting from period `warm_up`.

    `rules` are the periods between reviews, the pack, and the most open orders. Orders take the `leads` in turn.
    Gives for each row `cycles.MEASURES`, equation 2 and the fill rate's variance; and the undershoot's distribution.
    """
    (review, pack, most_open), (rows, periods), size = rules, demand.shape, int(leads.max()) + 2
    found, undershoot, turn = np.empty((rows, 6)), np.zeros(s + 1), 0
    for row in range(rows):
        # By the period of arrival: units and orders due at its end, then those due during it, and when
        due, when, sums = np.zeros((size, 4), np.int64), np.zeros(size), np.zeros((_BATCHES, 2))
        stock, position, open_orders, slot, to_review = full, full, 0, 0, review
        held, ratios, cycle_wanted, cycle_lost, wanted, lost = 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
        deliveries, safe, busy, last_delivery, batch, batch_end = 0, 0, 0, 0, -1, warm_up
        for period in range(periods):
            if period >= batch_end and batch < _BATCHES - 1:
                if batch < 0:
                    held, ratios, deliveries, safe, busy = 0.0, 0.0, 0, 0, 0
                else:
                    sums[batch, 0], sums[batch, 1] = wanted, lost
                batch, wanted, lost = batch + 1, 0.0, 0.0
                batch_end = warm_up + (batch + 1) * (periods - warm_up) // _BATCHES
            customers, held, is_delivered = demand[row, period], held + stock, False
            sold = min(stock, customers)
            if due[slot, 2]:
                turn = turn + 1 if turn + 1 < luck.size else 0
                early = _before_delivery(customers, when[slot] / due[slot, 2], luck[turn])
                sold = min(stock + due[slot, 2], min(stock, early) + customers - early)
                stock, open_orders, is_delivered = stock + due[slot, 2], open_orders - due[slot, 3], True
                due[slot, 2], due[slot, 3], when[slot] = 0, 0, 0.0
            stock, position, to_review = stock - sold, position - sold, to_review - 1
            wanted, lost = wanted + customers, lost + customers - sold
            cycle_wanted, cycle_lost = cycle_wanted + customers, cycle_lost + customers - sold
            if not to_review:
                to_review = review
                if position <= s and open_orders < most_open:
                    turn = turn + 1 if turn + 1 < leads.size else 0
                    whole, units = int(leads[turn]), full - position
                    units += -units % pack if pack > 1 else 0
                    is_midway = int(leads[turn] > whole)
                    arrival = slot + whole + is_midway
                    arrival -= size if arrival >= size else 0
                    due[arrival, 2 * is_midway] += units
                    due[arrival, 2 * is_midway + 1] += 1
                    when[arrival] += units * (leads[turn] - whole)
                    undershoot[s - position] += 1
                    position, open_orders = position + units, open_orders + 1
            if due[slot, 0]:
                stock, open_orders, is_delivered = stock + due[slot, 0], open_orders - due[slot, 1], True
                due[slot, 0], due[slot, 1] = 0, 0
            if is_delivered:
                deliveries, safe, last_delivery = deliveries + 1, safe + (cycle_lost == 0), period + 1 - warm_up
                if cycle_wanted:
                    busy, ratios = busy + 1, ratios + 1 - cycle_lost / cycle_wanted
                cycle_wanted = cycle_lost = 0.0
            slot = slot + 1 if slot + 1 < size else 0
        sums[batch, 0], sums[batch, 1] = wanted, lost
        wanted, squares = sums[:, 0].sum(), 0.0
        missed = sums[:, 1].sum() / wanted
        for batch in range(_BATCHES):
            squares += (sums[batch, 1] - missed * sums[batch, 0]) ** 2
        found[row, 0], found[row, 1], found[row, 2] = 1 - missed, last_delivery / deliveries, safe / deliveries
        found[row, 3], found[row, 4] = held / (periods - warm_up), ratios / busy
        found[row, 5] = squares / wanted**2 * _BATCHES / (_BATCHES - 1)
    return found, undershoot / undershoot.sum()
