"""The cheapest policy that meets a target, among too many to try them all."""

from bisect import bisect_left
from collections.abc import Callable
from typing import Any

from shelfwise.data.errors import InputError
from shelfwise.models.fill_rate.ordering import LARGEST_STOCK

Levels = tuple[int, int]  # s and S
_WORSE, _GROWTH, _FINALISTS = 1.25, 0.15, 6


class Unreachable(InputError):
    """No policy of the kind asked for meets the target."""


def least(meets: Callable[[int], bool], guess: int) -> int:
    """The least number from 0 that `meets`, if all above it do, by doubling steps from the `guess`."""
    step, low, high = 1, guess, guess
    if meets(guess):
        while (low := high - step) >= 0 and meets(low):
            high, step = low, 2 * step
    else:
        while not meets(high := low + step):
            if high > LARGEST_STOCK / 4:
                raise Unreachable(f"No s up to {high:,} meets the target. Count in cases, or lower the target.")
            low, step = high, 2 * step
    return bisect_left(range(high), True, max(low + 1, 0), key=meets)


def cheapest(
    rough: Callable[[int, int], Any],
    fine: Callable[[int, int], Any],
    may_meet: Callable[[Any], bool],
    meets: Callable[[Any], bool],
    cost: Callable[[Any], float],
    guess: int,
    keeps_below: bool,
) -> Levels:
    """For each gap S - s, the `rough` fill rates give the least s that `may_meet` the target. The `fine` ones then
    settle the best few. With `keeps_below`, the gap widens as needed to keep s < S - s.
    """

    def levels(s: int, gap: int) -> Levels:
        return s, s + (max(gap, s + 1) if keeps_below else gap)

    def least_s(rate: Callable[[int, int], Any], passes: Callable[[Any], bool], gap: int, guess: int) -> int:
        return least(lambda s: passes(rate(*levels(s, gap))), guess)

    s = least_s(rough, may_meet, 1, guess)
    first = gap = levels(s, 1)[1] - s
    tried: list[tuple[float, int, int]] = []
    while len(tried) < 3 or (min(tried[-2:])[0] < _WORSE * min(tried)[0] and gap < LARGEST_STOCK / 4):
        s = least_s(rough, may_meet, gap, s)
        tried.append((cost(rough(*levels(s, gap))), gap, s))
        gap += max(int(_GROWTH * (gap - first)), 1, first // 100)

    best, lowest = (0, 0), float("inf")
    for hope, gap, s in [(0.0, 1, tried[0][2]), *sorted(tried)[:_FINALISTS]]:
        if hope < lowest:
            found = levels(least_s(fine, meets, gap, s), gap)
            if cost(fine(*found)) < lowest:
                best, lowest = found, cost(fine(*found))
    return best
