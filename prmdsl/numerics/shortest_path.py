"""The most reward that a run can gather before it ends: the stochastic shortest path problem.

Some policy must surely end, and one that may not must lose without bound (Bertsekas and
Tsitsiklis). A discount is the case where every choice may end.

Strong components are solved in order, each after those that it leads to. Compiled code takes the
small ones. Each of the others is a block, and so is the whole of a small model. A block is solved
in floats, and where that proves too little, with more digits.
"""

import math

import numpy as np

from prmdsl.numerics.ceiling import Ceiling
from prmdsl.numerics.choices import STRONG_DISCOUNT, Choices
from prmdsl.numerics.end_components import surely_reaching
from prmdsl.numerics.penalties import ordinary_scale, ordinary_sizes
from prmdsl.numerics.precise import solve_total_precisely
from prmdsl.numerics.refinement import solve_in_floats
from prmdsl.numerics.values import Values
from prmdsl.support.arrays import Floats, Ints, Mask
from prmdsl.support.errors import ConvergenceError

# As shares of the values: an error that is good enough, and one that is worth much work to mend.
_TIGHT, _LOOSE = 2e-11, 1e-7
# Up to this size, a model whose value is too small for floats to resolve gets more digits.
_MOST_STATES_FOR_DIGITS = 20_000


def solve_shortest_path(
    choices: Choices, rewards: Floats, starts: Ints | None = None, *, rough: bool = False
) -> Values:
    """The error is small beside the largest values, and if it can be, beside those of `starts`.

    A `rough` solution takes less work. It has about seven digits, but no proof and no gaps.
    """
    with np.errstate(all="ignore"):  # What overflows fails its proof.
        sizes = [] if rough else ordinary_sizes(rewards)
        if not choices.is_large:
            found = _solve_block(choices, rewards, rough, insist=bool(sizes))
        else:
            # Under a strong discount, iteration is too quick to repay the search for components.
            solve = _solve_block if choices.ending.min() >= STRONG_DISCOUNT else _by_components
            found = _avoiding(choices, rewards, sizes) or solve(choices, rewards, rough)
        if starts is None or found.obstacle:
            return found
        return _sharpened(choices, rewards, found, starts)


def _sharpened(choices: Choices, rewards: Floats, found: Values, starts: Ints) -> Values:
    """Takes more work where the values of the starts are small beside the error of larger ones."""
    error, size = found.error[starts].max(), np.abs(found.values[starts]).max()
    if error <= _TIGHT * size:
        return found
    needed = not error <= _LOOSE * max(size, ordinary_scale(rewards))
    is_swamped = (
        error > _TIGHT * ordinary_scale(rewards) and choices.is_large and ordinary_sizes(rewards)
    )
    if is_swamped and (tighter := _by_intervals(choices, rewards, found, starts)):
        return tighter
    # A large discounted model has tiny values wherever its rewards are far away.
    is_far = choices.is_large and choices.ending.min() > 0
    if not needed and (is_far or choices.states > _MOST_STATES_FOR_DIGITS):
        return found
    try:
        return solve_total_precisely(choices, rewards, found.policy, needed)
    except ConvergenceError as obstacle:
        return found._replace(obstacle=str(obstacle)) if needed else found


def _by_intervals(choices: Choices, rewards: Floats, found: Values, starts: Ints) -> Values | None:
    from prmdsl.numerics.interval_iteration import narrowed

    if not (best := narrowed(choices, rewards, found, starts)):
        return None
    # The intervals hold the optimum. What the last policy earns needs a proof of its own.
    policy = best.policy.astype(np.int64)
    if (choices.made_to_end(policy) != policy).any():
        return None
    chain, paid = choices.only(policy), rewards[policy]
    if not (earned := narrowed(chain, paid, _by_components(chain, paid, rough=False), starts)):
        return None
    error = np.maximum(best.error, best.values - earned.values + earned.error)
    return Values(policy, best.values, error, choices.gaps(rewards, best.values, policy))


def _avoiding(choices: Choices, rewards: Floats, sizes: list[float]) -> Values | None:
    """Solves without the huge penalties that can be avoided, unless one is worth its risk.

    The states that can avoid them then lead only to each other, and so keep all their digits.
    """
    kept = np.ones(len(rewards), bool)
    for size in sizes:
        safe = surely_reaching(choices, choices.ending > 0, kept & (rewards >= -size))
        kept &= safe | ~choices.states_with(safe)[choices.owner]
    if kept.all():
        return None
    rows = np.flatnonzero(kept)
    found = _by_components(choices.only(rows), rewards[rows], rough=False)
    residual, rounding = choices.residuals(rewards, found.values + found.error)
    if not (residual + rounding)[~kept].max() <= 0:
        return None
    gaps = -residual
    gaps[rows] = found.gaps
    return found._replace(policy=rows[found.policy], gaps=gaps)


def _by_components(choices: Choices, rewards: Floats, rough: bool) -> Values:
    components = choices.components
    count = len(components.starts) - 1
    if count == 1:
        return _solve_block(choices, rewards, rough)
    from prmdsl.numerics.components.blocks import block_of
    from prmdsl.numerics.components.dense import Scratch
    from prmdsl.numerics.components.in_order import solve_in_order
    from prmdsl.numerics.components.solved import Solved

    policy, values, error = solved = Solved(
        choices.starts[:-1].astype(np.uint32), np.zeros(choices.states), np.zeros(choices.states)
    )
    scratch, block_gaps, obstacle = Scratch.of(choices.states, len(rewards)), [], ""
    number = solve_in_order(choices.arrays, rewards, components, 0, solved, scratch, rough)
    while number < count:
        members = components.order[components.starts[number] : components.starts[number + 1]]
        block = block_of(choices, rewards, members, values, scratch.place)
        found, exits = _solve_block(block.choices, block.rewards, rough), len(block.exits)
        policy[block.states] = block.rows[found.policy[exits:] - exits]
        values[block.states] = found.values[exits:]
        if not rough:
            inherited = _inherited_error(block.choices, found, error[block.exits])
            error[block.states] = found.error[exits:] + inherited
            block_gaps.append((block.rows, found.gaps[exits:]))
        obstacle = obstacle or found.obstacle
        number = solve_in_order(
            choices.arrays, rewards, components, number + 1, solved, scratch, rough
        )

    gaps = np.zeros(0) if rough else choices.gaps(rewards, values, policy)
    for rows, known in block_gaps:
        gaps[rows] = known
    return Values(policy.astype(np.int64), values, error, gaps, obstacle)


def _inherited_error(block: Choices, found: Values, exit_errors: Floats) -> float:
    """A run leaves once. An exit's error counts as far as it could make up for a choice's gap."""
    if exit_errors.max(initial=0) <= found.error.max():
        return float(exit_errors.max(initial=0))
    leaving = block.transitions[:, : len(exit_errors)]
    leaves = leaving @ np.ones(len(exit_errors))
    doubt = leaving @ exit_errors - np.maximum(found.gaps / 2 - found.error.max(), 0)
    return float((doubt / leaves).max(where=leaves > 0, initial=0))


def _relative_error(found: Values) -> float:
    error, size = float(found.error.max()), float(np.abs(found.values).max())
    if not error:
        return 0.0
    return error / size if size and math.isfinite(error + size) else math.inf


def _solve_block(choices: Choices, rewards: Floats, rough: bool, insist: bool = False) -> Values:
    """With `insist`, it takes more digits even if floats seem to suffice."""
    if not rewards.any():
        zeros = np.zeros(choices.states)
        return Values(choices.towards_the_end(), zeros, zeros.copy(), np.zeros(len(rewards)))
    found = solve_in_floats(choices, rewards, rough)
    if _relative_error(found) <= (_LOOSE if rough else _TIGHT) and not insist:
        return found
    ceiling = None if rough else Ceiling.of(choices, rewards)
    if ceiling and (attained := ceiling.attained()).any():
        return _with_ceiling(choices, rewards, ceiling, attained)
    try:
        needed = insist or not _relative_error(found) <= _LOOSE
        return solve_total_precisely(choices, rewards, found.policy, needed)
    except ConvergenceError as error:
        return found if _relative_error(found) <= _TIGHT else found._replace(obstacle=str(error))


def _with_ceiling(choices: Choices, rewards: Floats, ceiling: Ceiling, attaining: Mask) -> Values:
    """The states with a choice that attains the ceiling need no numbers."""
    settled = choices.states_with(attaining)
    stops = settled[choices.owner]
    found = solve_shortest_path(choices.stopping(stops), np.where(stops, ceiling.value, rewards))
    rows = np.flatnonzero(attaining | ~stops)
    found.policy[settled] = rows[choices.only(rows).towards_the_end()][settled]
    gaps = choices.gaps(rewards, found.values, found.policy)
    gaps = np.where(stops, np.where(attaining, 0, gaps), found.gaps)
    return found._replace(error=found.error + ceiling.error, gaps=gaps)
