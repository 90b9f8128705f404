"""Runs of zero sales from a shelf that may be empty (Chuang, 2018).

After a sale the shelf is stocked. Each period it empties with chance w, stays empty with chance r, and if stocked
sells nothing with chance p. So z zeros multiply (empty, stocked) by the z-th power of
[[r, w], [p (1 - r), p (1 - w)]] (Lemma 1), which its two eigenvalues give in closed form.
"""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from shelfwise.distributions.base import Distribution

LONGEST_RUN = 2000  # a simulated shelf that nobody fixes stays empty for ever


def _powers(z: Any, w: Any, p: Any, r: Any, xp: Any) -> tuple[Any, Any, Any, Any]:
    """ln of the larger eigenvalue^z; over that, P(z zeros, empty) and P(z zeros, stocked); and ln of the latter."""
    quiet = p * (1 - w)
    if r is None:  # the eigenvalues are 1 and `quiet`
        return 0.0, w * (1 - quiet**z) / (1 - quiet), quiet**z, z * xp.log(quiet)
    cycle, lead = w * p * (1 - r), r - quiet
    gap = xp.sqrt(lead**2 + 4 * cycle)
    larger = (r + quiet + gap) / 2
    ratio = p * (r - w) / larger**2
    lesser_share = 2 * cycle / (gap * (gap + abs(lead)))  # in a form that loses no digits as r nears 1
    share = xp.where(lead > 0, lesser_share, 1 - lesser_share)
    stocked = share + (1 - share) * ratio**z
    floor = 1e-300  # as `ratio` nears -1 the two terms cancel, and rounding can leave less than nothing
    return z * xp.log(larger), w * (1 - ratio**z) / gap, stocked, xp.log(xp.maximum(stocked, floor))


def empty_log_odds(z: Any, *, w: Any, p: Any, r: Any = None, xp: Any = None) -> Any:
    """Give the log odds that a shelf is empty after a run of zero sales (the audit paper's Lemma 1).

    Args:
        z: The periods since the last sale.
        w: The chance that a stocked shelf empties in a period.
        p: The chance that a stocked shelf sells nothing in a period.
        r: The chance that an empty shelf stays empty. None is 1.
        xp: `numpy`, to compute on arrays. By default PyTensor.

    Returns:
        The log odds, in the shape of the arguments together.

    >>> empty_log_odds(np.array([1, 5]), w=0.05, p=0.6, r=0.9, xp=np).round(2)
    array([-2.43,  0.15])
    """
    xp = xp or pt
    _, empty, _, log_stocked = _powers(z, w, p, r, xp)
    return xp.log(empty) - log_stocked


class ZeroRun(Distribution):
    """`ZeroRun(name, *, w, p, r=None, ended=True, observed=, dims=)`: the number of zero sales that follow a sale.

    Args:
        w: The chance that a stocked shelf empties in a period.
        p: The chance that a stocked shelf sells nothing.
        r: The chance that an empty shelf stays empty. None is 1.
        ended: Whether the run ended in a sale. If not, it was cut short, and counts as at least that long.

    Draws are of whole runs, up to 2,000 periods.

    >>> with pm.Model():
    ...     runs = ZeroRun("runs", w=pm.Beta("w", 1, 9), p=pm.Beta("p", 1, 1), r=0.9, observed=[0, 1, 0, 7])
    """

    @staticmethod
    def parts(*, w: Any, p: Any, r: Any = None, ended: Any = True) -> tuple[list[Any], dict[str, Any]]:
        parameters = [ended, w, p] + [r] * (r is not None)
        return parameters, {"logp": _logp, "random": _random, "dtype": "int64"}


def _logp(zeros: Any, ended: Any, w: Any, p: Any, r: Any = None) -> Any:
    # A run that ends has one more stocked period, with a sale in place of its zero.
    log_scale, empty, stocked, log_stocked = _powers(pt.cast(zeros + ended, "float64"), w, p, r, pt)
    return log_scale + pt.where(ended, log_stocked + pt.log1p(-p) - pt.log(p), pt.log(empty + stocked))


def _random(ended: Any, w: Any, p: Any, r: Any = 1.0, rng: Any = None, size: Any = None) -> np.ndarray:
    shape = np.broadcast_shapes(*map(np.shape, (ended, w, p, r)), () if size is None else tuple(size))
    w, p, r = (np.broadcast_to(x, shape).ravel() for x in (w, p, r))
    zeros, going, empty = np.zeros(w.size, np.int64), np.arange(w.size), np.zeros(w.size, bool)
    while going.size:
        empty = rng.random(going.size) < np.where(empty, r[going], w[going])
        is_zero = empty | (rng.random(going.size) < p[going])
        zeros[going] = np.where(empty & (r[going] == 1), LONGEST_RUN, zeros[going] + is_zero)
        goes_on = is_zero & (zeros[going] < LONGEST_RUN)
        going, empty = going[goes_on], empty[goes_on]
    return zeros.reshape(shape)
