"""Rank-normalised split R-hat, and bulk and tail effective sample sizes (Vehtari and others, 2021).

These are ArviZ's figures. It works one parameter at a time, which takes minutes for 10,000 frailties.
"""

from functools import cache

import numpy as np
from scipy import fft, special

from bayesfrail.runtime.arrays import Floats


def r_hat_and_ess(draws: Floats) -> Floats:
    """From chains × draws × parameters to parameters × (R-hat, bulk ESS, tail ESS). One chain has no R-hat."""
    half = draws.shape[1] // 2
    halves = np.ascontiguousarray(np.moveaxis(np.concatenate([draws[:, :half], draws[:, -half:]]), 2, 0))
    with np.errstate(all="ignore"):
        scores = _normal_scores(halves)
        folded = _normal_scores(np.abs(halves - np.median(halves, axis=(1, 2), keepdims=True)))
        r_hat = np.maximum(_r_hat(scores), _r_hat(folded)) if len(draws) > 1 else np.full(len(halves), np.nan)
        return np.column_stack([r_hat, _ess(scores), _tail_ess(draws, halves)])


def _tail_ess(draws: Floats, halves: Floats) -> Floats:
    """The smaller of the effective sample sizes for the 5% and the 95% quantile."""
    ordered = np.sort(draws.reshape(-1, draws.shape[2]).T, axis=1)
    ends = (ordered[:, int(share * (ordered.shape[1] - 1)), None, None] for share in (0.05, 0.95))
    # Single precision halves the cost, and is ample for series of zeros and ones.
    sizes: Floats = np.fmin(*(_ess((halves <= end).astype(np.float32)) for end in ends))
    return sizes


def _normal_scores(halves: Floats) -> Floats:
    flat = halves.reshape(len(halves), -1)
    order = np.argsort(flat, axis=1)
    size, places = flat.shape[1], np.arange(flat.shape[1], dtype=np.int32)
    # Tied draws share the mean of the first and the last place of their run.
    differs = np.diff(np.take_along_axis(flat, order, axis=1), axis=1, prepend=np.nan, append=np.nan) != 0
    first = np.maximum.accumulate(places * differs[:, :-1], axis=1)
    last = size - 1 - np.maximum.accumulate(places * differs[:, :0:-1], axis=1)[:, ::-1]
    scores = np.empty(flat.shape)
    np.put_along_axis(scores, order, _scores(size)[first + last + 2], axis=1)
    return scores.reshape(halves.shape)


@cache
def _scores(size: int) -> Floats:
    """Blom's normal score for twice each rank, since tied ranks come in halves."""
    scores: Floats = special.ndtri((np.arange(2 * size + 1) / 2 - 3 / 8).clip(min=0) / (size + 1 / 4))
    return scores


def _r_hat(scores: Floats) -> Floats:
    length = scores.shape[2]
    between, within = scores.mean(axis=2).var(axis=1, ddof=1), scores.var(axis=2, ddof=1).mean(axis=1)
    r_hat: Floats = np.sqrt(between / within + (length - 1) / length)
    return r_hat


def _ess(scores: Floats) -> Floats:
    count, chains, length = scores.shape
    means, padded = scores.mean(axis=2), fft.next_fast_len(2 * length, real=True)
    spectrum = fft.rfft(scores - means[..., None], padded)
    covariance = fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(axis=1), padded)[:, :length] / length
    spread = covariance[:, :1] + means.var(axis=1, ddof=1, keepdims=True)
    rho = 1 - (covariance[:, :1] * length / (length - 1) - covariance) / spread
    rho[:, 0] = 1
    # Geyer's rule: sum pairs of lags while they are positive, and let none exceed the one before.
    pairs = rho[:, : 2 * max(1, (length - 1) // 2)].reshape(count, -1, 2).sum(axis=2)
    stop = np.where((pairs > 0).all(axis=1), pairs.shape[1] - 1, (pairs > 0).argmin(axis=1))
    summed = (np.minimum.accumulate(pairs, axis=1) * (np.arange(pairs.shape[1]) < stop[:, None])).sum(axis=1)
    rows = np.arange(count)
    last = np.where(pairs[rows, stop] >= 0, rho[rows, 2 * stop], rho[rows, 2 * stop].clip(min=0))
    size = chains * length
    ess: Floats = size / np.maximum(2 * summed - 1 + last, 1 / np.log10(size))
    return ess
