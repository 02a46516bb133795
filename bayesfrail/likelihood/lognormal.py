"""Log-normal frailty: u = log w is normal with mean 0 and variance θ.

Given D and A, u has its mode where θ (D - B) = u with B = A exp(u), and at a distance x from there a
log density of -B (exp(x) - 1 - x) - x² / 2θ.
"""

import math

import numpy as np
from scipy import integrate, special

from bayesfrail.likelihood.compiled import kernel
from bayesfrail.likelihood.series import HALF_LOG_TWO_PI
from bayesfrail.runtime.arrays import Floats

#: The integral's nodes end where the integrand has fallen to exp(-32) of its peak.
_NEGLIGIBLE = -32.0
#: Reached only by variances beyond a million, where the integral is given up as undefined.
_MOST_NODES = 40_000


@kernel
def _mode(d: float, a: float, theta: float) -> tuple[float, float]:
    """The mode of u, and B there. θB is the Wright omega function of log θA + θD."""
    if a == 0 or theta == 0:
        return theta * d, a
    log_product = math.log(theta) + math.log(a)
    target = log_product + theta * d
    # Newton's steps on y + exp(y), which is convex, fall monotonically from this start.
    y = target if target < 1 else math.log(target)
    for _ in range(50):
        omega = math.exp(y)
        step = (y + omega - target) / (1 + omega)
        y -= step
        if not abs(step) > 1e-9:
            break
    u = theta * d - math.exp(y) if y < 0 else y - log_product
    return u, a * math.exp(u)


@kernel
def marginal(exposure: Floats, variance: Floats, events: Floats) -> tuple[Floats, Floats, Floats]:
    """log E[w^D exp(-wA)] for each herd, and its derivatives in A and θ, by the trapezoid rule."""
    theta = variance[0]
    value, in_exposure, in_variance = np.empty(len(events)), np.empty(len(events)), np.empty(len(events))
    for h in range(len(events)):
        d = events[h]
        u, b = _mode(d, exposure[h], theta)
        omega = theta * b
        spread = math.sqrt(theta / (1 + omega))
        step = min(0.6, 0.25 / spread)
        # Sums of the integrand times 1, exp(x) - 1, its square, and x (2u + x).
        mass, first, second, moment = 1.0, 0.0, 0.0, 0.0
        for side in (-1.0, 1.0):
            gap = side * step * spread
            growth, excess = math.expm1(gap), 0.0
            for node in range(1, _MOST_NODES + 1):
                x = node * gap
                excess += growth * (1 + excess)
                exponent = -b * (excess - x) - 0.5 * (node * step) ** 2 / (1 + omega)
                if not exponent + max(x, 0.0) > _NEGLIGIBLE:
                    break
                height = math.exp(exponent) if node < _MOST_NODES else np.nan
                mass += height
                first += height * excess
                second += height * excess * excess
                moment += height * x * (2 * u + x)
        peak = d * u - b - 0.5 * u * (d - b if omega < 1 else u / theta)
        value[h] = peak - 0.5 * math.log1p(omega) - HALF_LOG_TWO_PI + math.log(mass * step)
        first, second = first / mass, second / mass
        in_exposure[h] = -math.exp(u) * (1 + first)
        if theta < 0.1 and omega < 1:
            # The normal density solves the heat equation; the direct form below would cancel here.
            in_variance[h] = 0.5 * ((d - b) * (d - b - 2 * b * first) + b * b * second - b * (1 + first))
        else:
            in_variance[h] = ((u * u + moment / mass) / theta - 1) / (2 * theta)
    return value, in_exposure, in_variance


@kernel
def standardised(z: Floats, exposure: Floats, sd: Floats, events: Floats) -> tuple[Floats, Floats, Floats]:
    """Log frailties u = mode + z / √curvature, and the log prior density of z.

    The third array holds the derivatives of those two in z, A and the sd: 2 × 3 × herds.
    """
    sigma = sd[0]
    theta = sigma * sigma
    u, density, slopes = np.empty(len(z)), np.empty(len(z)), np.empty((2, 3, len(z)))
    for h in range(len(z)):
        d = events[h]
        mode, b = _mode(d, exposure[h], theta)
        curvature = 1 + theta * b
        shrink = 1 / math.sqrt(curvature)
        # v = u / σ stays finite as σ goes to 0.
        centre = sigma * (d - b) if curvature < 2 else mode / sigma
        v = centre + shrink * z[h]
        u[h] = sigma * v
        density[h] = -HALF_LOG_TWO_PI - 0.5 * v * v - 0.5 * math.log1p(theta * b)

        growth = math.exp(mode) / curvature
        log_curvature_in_a = theta * growth / curvature
        log_curvature_in_sd = 2 * sigma * b * (1 + theta * d) / (curvature * curvature)
        v_in_a = -sigma * growth - 0.5 * shrink * z[h] * log_curvature_in_a
        v_in_sd = (d - b if curvature < 2 else centre / sigma) * (2 / curvature - 1)
        v_in_sd -= 0.5 * shrink * z[h] * log_curvature_in_sd
        slopes[0, 0, h], slopes[0, 1, h], slopes[0, 2, h] = (
            sigma * shrink,
            sigma * v_in_a,
            v + sigma * v_in_sd,
        )
        slopes[1, 0, h] = -v * shrink
        slopes[1, 1, h] = -v * v_in_a - 0.5 * log_curvature_in_a
        slopes[1, 2, h] = -v * v_in_sd - 0.5 * log_curvature_in_sd
    return u, density, slopes


def draw(rng: np.random.Generator, events: Floats, exposure: Floats, variance: Floats) -> Floats:
    """Frailties from their law given D and A, exactly.

    The log density is concave, so it lies under its peak and under a tangent on either side. Draws
    from that envelope are accepted or made again.
    """
    d, a, theta = (x.ravel() for x in np.broadcast_arrays(events, exposure, np.maximum(variance, 1e-300)))
    with np.errstate(divide="ignore"):
        log_product = np.log(theta) + np.log(a)
        omega = special.wrightomega(log_product + theta * d)
        u = theta * d - omega
        large = omega > 1
        u[large] = np.log(omega[large]) - log_product[large]
        log_b = np.log(a) + u
    left = -np.sqrt(2 * theta / (1 + omega))
    right = np.minimum(-left, np.minimum(1 + np.logaddexp(0, -log_b), 700))
    b = np.exp(log_b)

    def log_density(x: Floats, at: np.ndarray | slice) -> Floats:
        value: Floats = -b[at] * (np.expm1(np.minimum(x, 705)) - x) - 0.5 * x * x / theta[at]
        return value

    # Each tangent's reach (one over its slope), and where it meets the height of the peak.
    left_reach, right_reach = (1 / np.abs(b * np.expm1(x) + x / theta) for x in (left, right))
    low = left - log_density(left, slice(None)) * left_reach
    high = right + log_density(right, slice(None)) * right_reach
    todo = np.arange(len(u))
    while len(todo):
        lo, hi, before, after = low[todo], high[todo], left_reach[todo], right_reach[todo]
        x = lo - before + rng.random(len(todo)) * (before + hi - lo + after)
        depth = rng.standard_exponential(len(todo)) * ((x < lo) | (x > hi))
        x = np.where(x < lo, lo - depth * before, np.where(x > hi, hi + depth * after, x))
        with np.errstate(over="ignore"):
            rejected = log_density(x, todo) + depth < -rng.standard_exponential(len(todo))
        u[todo[~rejected]] += x[~rejected]
        todo = todo[rejected]
    frailty: Floats = np.exp(u).reshape(exposure.shape)
    return frailty


def log_median(variance: Floats) -> Floats:
    return np.zeros_like(variance)


def median_hazard_ratio(variance: Floats) -> Floats:
    with np.errstate(over="ignore"):
        ratio: Floats = np.exp(np.sqrt(2 * variance) * special.ndtri(0.75))
    return ratio


def kendall_tau(variance: Floats) -> Floats:
    """E[tanh²((u₁ - u₂) / 2)] for two independent herds."""

    def tau(theta: float) -> float:
        scale = math.sqrt(theta / 2)
        area, _ = integrate.quad(
            lambda z: math.tanh(scale * z) ** 2 * math.exp(-z * z / 2),
            *(0, 10),
            points=[min(5 / scale, 5)] if scale else None,
            epsabs=0,
            epsrel=1e-12,
        )
        return float(area) * math.sqrt(2 / math.pi)

    result: Floats = np.vectorize(tau, otypes=[float])(variance)
    return result
