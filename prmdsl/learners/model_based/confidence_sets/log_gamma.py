"""The logarithm of the gamma function, by Stirling's series.

Python and Numba round `math.lgamma` differently, and a run must not depend on which of them ran it.
"""

import math

from prmdsl.support.jit import helper

# From here on, the first term that is left out is below the rounding.
_LARGE = 20.0
_HALF_LOG_TAU = math.log(math.tau) / 2


@helper
def log_gamma(x: float) -> float:
    skipped = 1.0
    while x < _LARGE:
        skipped, x = skipped * x, x + 1
    y = 1 / (x * x)
    series = (1 / 12 - y * (1 / 360 - y * (1 / 1260 - y * (1 / 1680 - y / 1188)))) / x
    return (x - 0.5) * math.log(x) - x + _HALF_LOG_TAU + series - math.log(skipped)
