"""Policy iteration for a total reward, with values in fixed point and linear solves in floats.

Each policy is factorised once. Its values are then refined with the Bellman residual, which gains
about 13 digits a round. While the policy still changes, the residual is computed in floats, from
the differences between neighbours. The last steps, which are the proof, compute it exactly.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from prmdsl.numerics.choices import Choices
from prmdsl.numerics.linear import sparse_gth
from prmdsl.numerics.linear.sparse_gth import Factors, Rows, forward
from prmdsl.numerics.precise import fixed_point
from prmdsl.numerics.precise.fixed_point import add, add_product, difference
from prmdsl.numerics.progress import heartbeat
from prmdsl.numerics.values import TOO_LARGE
from prmdsl.support.arrays import Floats, Ints
from prmdsl.support.errors import ConvergenceError
from prmdsl.support.jit import kernel, natural

# A residual in floats is trusted up to this share of the sizes of its terms.
_NOISE = 2.0**-44
# The bonus may add this share to a value. Values below _TINY times the largest count as that.
_BIAS, _TINY = 2.0**-60, 2.0**-120
_SMALLEST_BONUS, _LARGEST_VALUE = 2.0**-940, 2.0**900
_MOST_ROUNDS, _MOST_POLICIES = 80, 2000


@kernel
def _rough_residuals(
    choices: Rows, rows: Ints, owner: Ints, rewards: Floats, values: Floats, out: Floats
) -> None:
    """`out[0]` gets the residuals of these rows, and `out[1]` the noise in them."""
    for index, row in enumerate(rows):
        total, size = rewards[row], abs(rewards[row])
        for place in range(choices.starts[row], choices.starts[row + 1]):
            change = choices.entry[place] * difference(values, choices.column[place], owner[row])
            total += change
            size += abs(change)
        out[0, index], out[1, index] = total, _NOISE * size


@kernel
def _exact_residuals(
    choices: Rows,
    rows: Ints,
    owner: Ints,
    rewards: Floats,
    values: Floats,
    units: Floats,
    out: Floats,
) -> None:
    """Adds the residuals of these rows to the fixed-point numbers in `out`."""
    for index, row in enumerate(rows):
        add(out, index, rewards[row], units, 0)
        for place in range(choices.starts[row], choices.starts[row + 1]):
            for limb in range(len(units)):
                digit = values[choices.column[place], limb] - values[owner[row], limb]
                if digit != 0:
                    add_product(out, index, choices.entry[place], digit, units, limb)


@kernel
def _solve_in_fixed_point(factors: Factors, right: Floats, x: Floats, units: Floats) -> None:
    """Each x is found as its difference from the likeliest later state's. Overwrites `right`."""
    forward(factors, right, 0, len(factors.pivot))
    upper = factors.upper
    for state in range(len(factors.pivot) - 1, -1, -1):
        first, stop = upper.starts[state], upper.starts[state + 1]
        likeliest = first
        for place in range(first, stop):
            if upper.entry[place] > upper.entry[likeliest]:
                likeliest = place
        base, change = upper.column[likeliest], right[state]
        for place in range(first, stop):
            change += upper.entry[place] * difference(x, natural(upper.column[place]), base)
        for limb in range(len(units)):
            x[state, limb] = x[base, limb]
        add(x, state, change, units, 0)


def _as_floats(numbers: Floats) -> Floats:
    return np.asarray(numbers.cumsum(axis=1)[:, -1])


class Outcome(NamedTuple):
    """`sizes` are the policy's totals of `|r|`. Each residual is right to within its `noise`."""

    policy: Ints
    values: Floats
    sizes: Floats
    residual: Floats
    noise: Floats


class PolicyIteration:
    """Adds `bonus` to every reward.

    A negative one is a price, which keeps the policies from wandering. A positive one is lowered as
    far as the policies need, and the values are then proven to be above the optimum.

    Raises ConvergenceError if a factorization needs more than `most_entries`, and
    FloatingPointError if the range of floats is too short.
    """

    def __init__(self, choices: Choices, rewards: Floats, bonus: float, most_entries: int) -> None:
        self._choices, self._rewards, self.bonus = choices, rewards, bonus
        self._largest_reward = float(np.abs(rewards).max())
        # Inside, the states are numbered by their place in the order of elimination.
        matrix = choices.transitions
        edges = np.ones(matrix.nnz, bool), matrix.indices.copy(), matrix.indptr[choices.starts]
        self._place = sparse_gth.minimum_degree_order(
            sparse.csr_array(edges, (choices.states,) * 2)
        )
        self._state, self._owner = np.argsort(self._place), self._place[choices.owner]
        ends = sparse.csr_array(choices.ending[:, None])
        matrix = sparse.hstack([choices.transitions[:, self._state], ends], format="csr")
        indices = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64)
        self._rows = Rows(*indices, matrix.data)
        self._factors = Factors.with_room(choices.states, 30 * (choices.states + 1))
        self._most_entries, self._exact = most_entries, False
        self._units, self._values = np.zeros(0), np.zeros((0, 0))

    def solve(self, policy: Ints) -> Outcome:
        """Starts from a policy that ends."""
        choices, everything = self._choices, np.arange(len(self._rewards))
        tried = set()
        for _ in range(_MOST_POLICIES):
            heartbeat()
            tried.add(hash(policy.tobytes()))
            sizes = self._evaluate(policy[self._state])
            residual, noise = self._residuals(everything)
            surplus = residual - 4 * noise - abs(self.bonus) / 2
            best = choices.best(surplus)
            better = np.where(surplus[best] > 0, best, policy)
            if self._exact:
                is_done = bool((better == policy).all())
            else:  # Noise may have it go round among ties.
                self._exact = hash(better.tobytes()) in tried
                is_done = self._exact and self.bonus < 0
            if is_done:
                values = _as_floats(self._values)[self._place]
                return Outcome(policy, values, sizes[self._place], residual, noise)
            policy = better
        raise FloatingPointError

    def differences(self, states: Ints, others: Ints) -> Floats:
        """Between the values that `solve` found, to all their digits."""
        return _as_floats(self._values[self._place[states]] - self._values[self._place[others]])

    def _factorise(self, policy: Ints) -> None:
        dense, heap = np.empty(len(policy) + 1), np.empty(len(policy) + 1, np.int64)
        while not sparse_gth.factorise(self._rows, policy, self._factors, dense, heap, np.inf):
            if (entries := 2 * len(self._factors.lower.entry)) > self._most_entries:
                raise ConvergenceError(TOO_LARGE)
            self._factors = Factors.with_room(len(policy), entries)

    def _in_floats(self, right: Floats) -> Floats:
        solution = np.append(right, 0.0)
        sparse_gth.solve_in_floats(self._factors, solution)
        return solution[:-1]

    def _evaluate(self, policy: Ints) -> Floats:
        """Finds the values, with the bonus. Gives the totals of `|r|`."""
        self._factorise(policy)
        steps = self._in_floats(np.ones(len(policy)))
        sizes = self._in_floats(np.abs(self._rewards[policy]))
        wanted = _BIAS * float((sizes.clip(min=_TINY * self._largest_reward) / steps).min())
        if wanted < self.bonus:
            self.bonus = wanted * 2.0**-24  # With room to spare, so that it seldom changes.
        bonus = abs(self.bonus)
        largest = float((sizes + bonus * steps).max()) + self._largest_reward
        if not (bonus > _SMALLEST_BONUS and largest < _LARGEST_VALUE):
            raise FloatingPointError

        self._units = fixed_point.units_between(4 * largest, bonus * 2.0**-24)
        self._values = np.zeros((len(policy) + 1, len(self._units)))
        correction, right = np.zeros_like(self._values), self._rewards[policy] + self.bonus
        for _ in range(_MOST_ROUNDS):
            _solve_in_fixed_point(self._factors, right, correction, self._units)
            self._values += correction
            fixed_point.carry(self._values, self._units)
            residual, noise = self._residuals(policy)
            right = np.where(np.abs(residual) > noise + bonus / 8, residual, 0)
            if not right.any():
                return sizes
        raise FloatingPointError

    def _residuals(self, rows: Ints) -> tuple[Floats, Floats]:
        """With the bonus, and the noise in them."""
        arguments = self._rows, rows, self._owner, self._rewards, self._values
        if self._exact:
            numbers = np.zeros((len(rows), len(self._units)))
            _exact_residuals(*arguments, self._units, numbers)
            return _as_floats(numbers) + self.bonus, np.zeros(len(rows))
        out = np.empty((2, len(rows)))
        _rough_residuals(*arguments, out)
        return out[0] + self.bonus, out[1]
