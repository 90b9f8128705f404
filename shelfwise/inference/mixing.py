"""Rank-normalised R-hat and effective sample sizes (Vehtari et al. 2021), for hundreds of parameters at once.

They equal ArviZ's, whose loop over parameters takes a fifth as long as the sampling of a shelf model.
Arrays are (parameter, chain, draw).
"""

import numpy as np
from scipy import fft, special

_CELLS = 250_000  # taken at a time, to stay in the processor's cache


def mixing(draws: np.ndarray) -> dict[str, np.ndarray]:
    """`ess_bulk`, `ess_tail` and `r_hat` of draws shaped (chain, draw, parameter). NaN where a draw is."""
    width = max(_CELLS // draws[..., 0].size, 1)
    parts = [_mixing(np.moveaxis(draws[..., at : at + width], 2, 0)) for at in range(0, draws.shape[2], width)]
    found = np.where(np.isnan(draws).any(axis=(0, 1)), np.nan, np.hstack(parts))
    return dict(zip(("ess_bulk", "ess_tail", "r_hat"), found, strict=True))


@np.errstate(invalid="ignore", divide="ignore")  # a chain that never moves has no R-hat
def _mixing(draws: np.ndarray) -> np.ndarray:
    half, missing = draws.shape[2] // 2, np.full(len(draws), np.nan)
    if half < 2:
        return np.array([missing] * 3)
    split = np.concatenate([draws[..., :half], draws[..., -half:]], axis=1)
    bulk, folded = _normal_scores(split), _normal_scores(np.abs(split - np.median(split, (1, 2), keepdims=True)))
    tails = [_effective_draws((split <= x) * 1.0) for x in np.quantile(draws, (0.05, 0.95), (1, 2), keepdims=True)]
    r_hat = np.fmax(_r_hat(bulk), _r_hat(folded)) if draws.shape[1] > 1 else missing
    return np.array([_effective_draws(bulk), np.minimum(*tails), r_hat])


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    """The normal quantile of each draw's rank, which for equal draws is their average."""
    flat = draws.reshape(len(draws), -1)
    count, order, scores = flat.shape[1], flat.argsort(axis=1), np.empty(flat.shape)
    ordered, place = np.take_along_axis(flat, order, axis=1), np.arange(count)
    is_new = np.pad(ordered[:, 1:] != ordered[:, :-1], [(0, 0), (1, 1)], constant_values=True)
    first = np.maximum.accumulate(place * is_new[:, :-1], axis=1)
    last = np.minimum.accumulate(np.where(is_new[:, 1:], place, count)[:, ::-1], axis=1)[:, ::-1]
    quantiles = special.ndtri((np.arange(2 * count - 1) / 2 + 5 / 8) / (count + 1 / 4))
    np.put_along_axis(scores, order, quantiles[first + last], axis=1)
    return scores.reshape(draws.shape)


def _r_hat(draws: np.ndarray) -> np.ndarray:
    between, within = draws.mean(axis=2).var(axis=1, ddof=1), draws.var(axis=2, ddof=1).mean(axis=1)
    return np.asarray(np.sqrt(between / within + 1 - 1 / draws.shape[2]))


def _effective_draws(draws: np.ndarray) -> np.ndarray:
    """By Geyer's initial monotone sequence: autocorrelations are summed in pairs while those stay positive."""
    (count, chains, length), means = draws.shape, draws.mean(axis=2, keepdims=True)
    padded = fft.next_fast_len(2 * length, real=True)
    spectrum = fft.rfft(draws - means, padded)
    covariance = fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(axis=1), padded)[:, :length] / length
    variance = covariance[:, :1]
    correlation = 1 - (variance * length / (length - 1) - covariance) / (variance + means.var(axis=1, ddof=1))
    correlation[:, 0] = 1.0
    pairs = correlation[:, : 2 * max((length - 1) // 2, 1)].reshape(count, -1, 2).sum(axis=2)
    goes_on = np.logical_and.accumulate(pairs[:, :-1] > 0, axis=1)
    stop, every = goes_on.sum(axis=1), np.arange(count)
    final = correlation[every, 2 * stop]
    time = 2 * (np.minimum.accumulate(pairs[:, :-1], axis=1) * goes_on).sum(axis=1) - 1
    time += np.where(pairs[every, stop] >= 0, final, final.clip(min=0))
    total = chains * length
    return np.where(np.ptp(draws, axis=(1, 2)) == 0, total, total / time.clip(min=1 / np.log10(total)))
