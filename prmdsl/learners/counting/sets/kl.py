"""A Kullback-Leibler ball, with a cap on the outcomes not yet seen. Neither grows with m.

docs/learners.md has the argument. Each number K of seen outcomes has its own share of d, in
proportion to 1 / (K (K + 1)), and the ball and the cap take half of it each: call that e.

The ball comes from a martingale that predicts only which draws repeat which earlier ones. With
counts n_i, N = n - K repeats and p_i = (n_i - 1) / N, it is KL(p || x) <= radius, where

    N * radius = sum (n_i - 1) log p_i - log(K! (K - 1)! prod n_i! / (n + K - 1)!) + log(1 / e)

After w draws with nothing new, the cap on all unseen outcomes together is 1 - e^(1 / w).

The greatest expectation of v over the ball is

    min over nu >= max v  of  nu - exp(sum p_i log(nu - v_i) - radius)

Every nu gives an upper bound, so stopping early stays optimistic.
"""

import math

from prmdsl.learners.counting.rows import Rows, entries
from prmdsl.learners.counting.sets import ConfidenceSet
from prmdsl.learners.counting.values import Scratch, Values
from prmdsl.support.jit import helper

_NEWTON_STEPS = 60


@helper
def fit(rows: Rows, row: int) -> bool:
    n, seen, m = rows.visits[row], rows.size[row], rows.possible[row]
    if seen != rows.fitted_size[row]:
        rows.fitted_size[row], rows.quiet_since[row] = seen, n
    # With one outcome seen the ball is the cap, and with all seen there is nothing to cap.
    capped = 1 < seen < m
    level = rows.log_inverse_share[row] + math.log((1 + capped) * seen * (seen + 1) * m / (m + 1))
    repeats = n - seen
    threshold = level - math.lgamma(seen + 1) - math.lgamma(seen) + math.lgamma(n + seen)
    for entry in entries(rows, row):
        count = rows.times[entry]
        rows.weight[entry] = (count - 1) / max(repeats, 1)
        threshold -= math.lgamma(count + 1)
        if count > 1:
            threshold += (count - 1) * math.log(rows.weight[entry])
        else:
            capped = False  # The maximum cannot tell an outcome seen once from an unseen one.
    rows.radius[row] = threshold / repeats if repeats else math.inf
    quiet = n - rows.quiet_since[row]
    cap_radius = level / quiet if capped and quiet else math.inf
    rows.unseen[row] = -math.expm1(-min(cap_radius, rows.radius[row]))
    rows.radius_left[row] = max(0.0, rows.radius[row] - cap_radius) if repeats else 0.0
    return bool(repeats > 0)


@helper
def maximum(rows: Rows, row: int, values: Values, vector: int, scratch: Scratch) -> float:
    top, radius, cap = values.top[vector], rows.radius[row], rows.unseen[row]
    size, mean, best, worst = 0, 0.0, -math.inf, math.inf
    for entry in entries(rows, row):
        if rows.weight[entry] > 0:
            value = values.value[vector, rows.outcome[entry]]
            scratch.key[size], scratch.mass[size] = value, rows.weight[entry]
            size += 1
            mean += rows.weight[entry] * value
            best, worst = max(best, value), min(worst, value)
    if top - worst <= scratch.tolerance[0]:
        return float(top)
    if best == worst:
        return float(best + (top - best) * cap)
    variance = 0.0
    for index in range(size):
        variance += scratch.mass[index] * (scratch.key[index] - mean) ** 2
        scratch.key[index] = best - scratch.key[index]
    # z is nu - best. At z = top - best, the slope is the mass that the ball would send to `top`.
    pole, left = 1e-12 * (best - worst), rows.radius_left[row]
    least, sent = max(top - best, pole), 0.0
    if top > best:
        over_cap = variance < left * least * (top - mean)  # Enough for it, and needs no logarithm.
        if not over_cap:
            value, slope, _ = _dual(scratch, size, radius, least)
            over_cap = slope > cap and left > 0
            if slope >= 0 and not over_cap:
                return float(best + value)
        if over_cap:
            least, sent, radius = pole, cap, left
    if radius * (least + best - worst) <= scratch.tolerance[0]:
        # A Bernstein-like bound, whose excess is at most the left side above.
        seen = mean + math.sqrt(2 * radius * variance) + radius * (least + best - mean)
    else:
        guess = mean - best + math.sqrt(variance / (2 * radius))
        if guess < best - mean:  # Too near the pole for that guess to hold.
            guess = (best - mean) * min(1.0, 0.2 / radius)
        seen = best + _least_dual(scratch, size, radius, least, max(guess, least))
    return float(min(top, sent * top + (1 - sent) * seen))


@helper
def _dual(scratch: Scratch, size: int, radius: float, z: float) -> tuple[float, float, float]:
    """f(z) = z - exp(sum p_i log(z + key_i) - radius), its slope 1 - exp(h), and -dh / dlog z."""
    logs, first, second = -radius, 0.0, 0.0
    for index in range(size):
        ratio = 1.0
        if scratch.key[index] > 0:
            ratio = z / (z + scratch.key[index])
            logs -= scratch.mass[index] * math.log(ratio)
        first += scratch.mass[index] * ratio
        second += scratch.mass[index] * ratio * ratio
    growth = math.exp(logs)
    return z - z * growth, 1 - growth * first, second / first - first


@helper
def _least_dual(scratch: Scratch, size: int, radius: float, least: float, z: float) -> float:
    """The least of the convex f over z >= least, from above, by bracketed Newton steps on h."""
    below, above, result = 0.0, math.inf, math.inf
    for _ in range(_NEWTON_STEPS):
        value, slope, curvature = _dual(scratch, size, radius, z)
        result = min(result, value)
        if slope >= 0:
            above = z
        else:
            below = z
        if abs(slope) * (above - max(below, least)) <= scratch.tolerance[0] or slope == 0:
            break
        if abs(slope) < 0.3 * curvature and slope * slope * z <= scratch.tolerance[0] * curvature:
            break
        step = math.log1p(-slope) / max(curvature, 1e-300)
        z = max(z * math.exp(min(max(step, -30.0), 3.0)), least)
        if not below < z < above:
            z = math.sqrt(max(below, least) * above) if above < math.inf else 2 * below
    return result


KL = ConfidenceSet("kl", fit, maximum)
