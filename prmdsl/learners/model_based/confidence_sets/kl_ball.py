"""The greatest expectation of v over the ball KL(p || x) <= radius.

With `best` the greatest v_i that has weight, duality gives it as `best + min f(z)`, where

    f(z) = z - exp(sum p_i log(z + best - v_i) - radius)

and z is at least `top - best`, if mass may go to an outcome of value `top`. Every such z gives an
upper bound. So the constants here set only how soon the search ends, and cannot spoil optimism.
"""

import math
from typing import NamedTuple

from prmdsl.learners.model_based.counts import Counts, entries
from prmdsl.learners.model_based.value_vectors import Scratch
from prmdsl.support.arrays import Floats
from prmdsl.support.jit import helper

# A ball of this radius is as good as its centre.
POINT_RADIUS = 1e-12
_NEWTON_STEPS = 60
# The dual has a pole at z = 0. It is kept this share of the values' span away from it.
_CLEAR_OF_POLE = 1e-12
# For a large radius the minimum is near the pole. The search starts at this over the radius.
_GUESS_NEAR_POLE = 0.2
# Newton's estimate of what is left to gain is trusted once its step in log z is this short.
_SHORT_STEP = 0.3
# The longest steps in log z, down and up.
_LONGEST_DOWN, _LONGEST_UP = -30.0, 3.0


class Observed(NamedTuple):
    """Describes the first `size` outcomes in a scratch space, whose masses are p."""

    size: int
    mean: float
    variance: float
    best: float
    worst: float


@helper
def list_observed(counts: Counts, dist: int, value: Floats, scratch: Scratch) -> Observed:
    """Copies the outcomes that have weight into the scratch space, and describes them."""
    size, mean, best, worst = 0, 0.0, -math.inf, math.inf
    for entry in entries(counts, dist):
        if counts.weight[entry] > 0:
            own = value[counts.outcome[entry]]
            scratch.value[size], scratch.mass[size] = own, counts.weight[entry]
            size += 1
            mean += counts.weight[entry] * own
            best, worst = max(best, own), min(worst, own)
    variance = 0.0
    for index in range(size):
        deviation = scratch.value[index] - mean
        variance += scratch.mass[index] * (deviation * deviation)
    return Observed(size, mean, variance, best, worst)


@helper
def pole_of(seen: Observed) -> float:
    """Returns the least z that is clear of the pole."""
    return _CLEAR_OF_POLE * (seen.best - seen.worst)


@helper
def dual(scratch: Scratch, seen: Observed, radius: float, z: float) -> tuple[float, float, float]:
    """Returns f(z), its slope `1 - exp(h)`, and the curvature `-dh / dlog z`."""
    logs, first, second = -radius, 0.0, 0.0
    for index in range(seen.size):
        ratio = 1.0
        if scratch.value[index] < seen.best:
            ratio = z / (z + (seen.best - scratch.value[index]))
            logs -= scratch.mass[index] * math.log(ratio)
        first += scratch.mass[index] * ratio
        second += scratch.mass[index] * ratio * ratio
    growth = math.exp(logs)
    return z - z * growth, 1 - growth * first, second / first - first


@helper
def ball_maximum(scratch: Scratch, seen: Observed, radius: float, least_z: float) -> float:
    """Returns an upper bound on the maximum, within the tolerance of the scratch space."""
    if radius * (least_z + seen.best - seen.worst) <= scratch.tolerance[0]:
        # A Bernstein-like bound, whose excess is at most the left side above.
        spread = math.sqrt(2 * radius * seen.variance)
        return seen.mean + spread + radius * (least_z + seen.best - seen.mean)
    return seen.best + least_dual(scratch, seen, radius, least_z)[0]


@helper
def _guess(scratch: Scratch, seen: Observed, radius: float) -> float:
    above_mean = seen.best - seen.mean
    if radius == scratch.last_search[0]:  # One set often meets many vectors of one shape.
        return float(scratch.last_search[1] * above_mean)
    guess = math.sqrt(seen.variance / (2 * radius)) - above_mean  # Right for a small radius.
    return guess if guess >= above_mean else above_mean * min(1.0, _GUESS_NEAR_POLE / radius)


@helper
def least_dual(
    scratch: Scratch, seen: Observed, radius: float, least_z: float
) -> tuple[float, float]:
    """Returns the least f and its z, found by Newton's steps in log z towards h = 0.

    f is convex, so its slopes bracket the minimum.
    """
    z = max(_guess(scratch, seen, radius), least_z)
    below, above, result, tolerance = 0.0, math.inf, math.inf, scratch.tolerance[0]
    for _ in range(_NEWTON_STEPS):
        value, slope, curvature = dual(scratch, seen, radius, z)
        result = min(result, value)
        if slope >= 0:
            above = z
        else:
            below = z
        if slope == 0 or abs(slope) * (above - max(below, least_z)) <= tolerance:
            break
        if abs(slope) < _SHORT_STEP * curvature and slope * slope * z <= tolerance * curvature:
            break
        step = math.log1p(-slope) / max(curvature, 1e-300)
        z = max(z * math.exp(min(max(step, _LONGEST_DOWN), _LONGEST_UP)), least_z)
        if not below < z < above:
            z = math.sqrt(max(below, least_z) * above) if above < math.inf else 2 * below
    if seen.best > seen.mean:
        scratch.last_search[0], scratch.last_search[1] = radius, z / (seen.best - seen.mean)
    return result, z
