"""Narrows proven bounds by value iteration on each state's own interval (Haddad and Monmege).

A linear solve leaves every state an error as large as the rounding of the largest value. Beside a
huge penalty that cannot be avoided, that swamps the states that seldom meet it. A backup passes on
only the errors that a run is likely to meet, so each value comes to have its own digits.
"""

import numpy as np

from prmdsl.numerics.backups import ChoiceArrays
from prmdsl.numerics.choices import Choices
from prmdsl.numerics.components.in_order import back_up
from prmdsl.numerics.components.solved import Solved
from prmdsl.numerics.penalties import ordinary_scale
from prmdsl.numerics.progress import report_gap
from prmdsl.numerics.values import Values
from prmdsl.support.arrays import Floats, Ints
from prmdsl.support.jit import kernel

# As shares of a start's value: the error to aim for, and the most that is of use.
_AIM, _USEFUL = 1e-12, 1e-8
# It stops once this many sweeps have not cut the error by a tenth.
_SWEEPS = 50


@kernel
def _sweep(mdp: ChoiceArrays, rewards: Floats, solved: Solved, backwards: bool) -> None:
    for index in range(len(solved.values)):
        back_up(mdp, rewards, len(solved.values) - 1 - index if backwards else index, solved)


def narrowed(choices: Choices, rewards: Floats, found: Values, starts: Ints) -> Solved | None:
    """None if runs are too long for it."""
    solved = Solved(found.policy.astype(np.uint32), found.values.copy(), found.error.copy())
    scale, last, sweeps = ordinary_scale(rewards), np.inf, 0
    while True:
        _sweep(choices.arrays, rewards, solved, sweeps % 2 == 1)
        error = float(solved.error[starts].max())
        size = max(float(np.abs(solved.values[starts]).max()), scale)
        report_gap(error)
        sweeps += 1
        if error <= _AIM * size:
            return solved
        if sweeps % _SWEEPS == 0:
            if not error < 0.9 * last:
                return solved if error <= _USEFUL * size else None
            last = error
