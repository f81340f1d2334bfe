"""A Kullback-Leibler ball from a mixture martingale. docs/learners.md has the argument.

The mixture predicts only whether each draw repeats an earlier outcome, and which. It does not
pay for naming a new one, so the ball does not grow with m. With counts n_i of K seen outcomes,
N = n - K repeats and p_i = (n_i - 1) / N, the set is KL(p || x) <= radius, where

    N * radius = sum (n_i - 1) log p_i - log mixture + log(1 / d)

The mixture draws a support size k <= m with weight 1 / (k (k + 1)), then a Dirichlet on it.
The greatest expectation of v over the ball is

    min over nu >= max v  of  nu - exp(sum p_i log(nu - v_i) - radius)

Every nu gives an upper bound, so stopping early stays optimistic.
"""

import math

from prmdsl.jit import helper
from prmdsl.learning.rows import Rows, entries
from prmdsl.learning.sets import ConfidenceSet
from prmdsl.learning.values import Scratch, Values

_CONCENTRATION = 1.0
_NEWTON_STEPS = 60


@helper
def fit(rows: Rows, row: int) -> None:
    n, seen, m = rows.visits[row], rows.size[row], rows.possible[row]
    repeats, a = n - seen, _CONCENTRATION
    # The term k = K alone: leaving out the others only widens the ball.
    log_prior = math.log((m + 1) / m / (seen * (seen + 1)))
    log_mixture = log_prior + math.lgamma(seen + 1) + math.lgamma(seen * a) - math.lgamma(n + seen * a)
    log_likelihood = 0.0
    for entry in entries(rows, row):
        count = rows.count[entry]
        log_mixture += math.lgamma(count + a) - math.lgamma(a)
        rows.weight[entry] = (count - 1) / max(repeats, 1)
        if count > 1:
            log_likelihood += (count - 1) * math.log(rows.weight[entry])
    threshold = log_likelihood - log_mixture + rows.log_inverse_share[row]
    rows.radius[row] = threshold / repeats if repeats else math.inf


@helper
def maximum(rows: Rows, row: int, values: Values, vector: int, scratch: Scratch) -> float:
    top, radius = values.top[vector], rows.radius[row]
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
        return float(top - (top - best) * math.exp(-radius))
    variance = 0.0
    for index in range(size):
        variance += scratch.mass[index] * (scratch.key[index] - mean) ** 2
        scratch.key[index] = best - scratch.key[index]
    guess = mean - best + math.sqrt(variance / (2 * radius))
    least = max(top - best, 1e-12 * (best - worst))
    if guess < best - mean:  # Too near the pole at `best` for that guess to hold.
        guess = (best - mean) * min(1.0, 0.2 / radius)
    return float(min(top, best + _dual(scratch, size, radius, least, max(guess, least))))


@helper
def _dual(scratch: Scratch, size: int, radius: float, least: float, z: float) -> float:
    """The least f(z) = z - exp(sum p_i log(z + key_i) - radius) over z >= least, from above.

    f is convex, and its slope is 1 - exp(h). Newton's steps for h = 0 go along log z.
    """
    below, above, result = 0.0, math.inf, math.inf
    for _ in range(_NEWTON_STEPS):
        logs, first, second = -radius, 0.0, 0.0
        for index in range(size):
            if scratch.key[index] > 0:
                ratio = z / (z + scratch.key[index])
                logs -= scratch.mass[index] * math.log(ratio)
            else:
                ratio = 1.0
            first += scratch.mass[index] * ratio
            second += scratch.mass[index] * ratio * ratio
        growth = math.exp(logs)
        result = min(result, z - z * growth)
        slope = 1 - growth * first
        if slope >= 0:
            above = z
        else:
            below = z
        if abs(slope) * (above - max(below, least)) <= scratch.tolerance[0] or slope == 0:
            break
        curvature = second / first - first
        if abs(slope) < 0.3 * curvature and slope * slope * z <= scratch.tolerance[0] * curvature:
            break
        step = math.log(growth * first) / max(curvature, 1e-300)
        z = max(z * math.exp(min(max(step, -30.0), 3.0)), least)
        if not below < z < above:
            z = math.sqrt(max(below, least) * above) if above < math.inf else 2 * below
    return result


KL = ConfidenceSet("kl", fit, maximum)
