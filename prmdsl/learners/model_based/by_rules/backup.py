"""Sweeps over the outcomes of the rules, with nested optimism: first the machine, then the world.

Value iteration needs about as many sweeps as the model's diameter. So when it converges slowly, we
fix the optimistic probabilities and solve that MDP by policy iteration. This only gives u a better
start. A sweep still decides whether u has converged, so optimism does not depend on it.
"""

import contextlib
import math
from typing import NamedTuple, cast

import numpy as np
from scipy import sparse

from prmdsl.learners.model_based.by_rules.layout import RuleLayout
from prmdsl.learners.model_based.confidence_sets import Sets, maximum
from prmdsl.learners.model_based.confidence_sets.mixture import Mixture, fill_best_probabilities
from prmdsl.learners.model_based.counts import Counts
from prmdsl.learners.model_based.extended_value_iteration import Equation, Sweeps, advance, error
from prmdsl.learners.model_based.value_vectors import Scratch, Values, new_values
from prmdsl.numerics.choices import Choices
from prmdsl.numerics.inexact_policy_iteration import InexactPolicyIteration
from prmdsl.support.arrays import Array, Floats, Ints, unsigned
from prmdsl.support.errors import ConvergenceError
from prmdsl.support.interpreting import check_time
from prmdsl.support.jit import Fields, helper, kernel, lazy_kernel, natural

# A plan first turns to policy iteration after this many sweeps or backups, whichever is more.
_SWEEPS_BEFORE_SOLVE, _BACKUPS_BEFORE_SOLVE = 4, 10**5
# Policy iteration aims at this share of the precision, so that the next plans may not need it.
_SOLVE_PRECISION = 0.1
_WORLD, _MACHINE = 0, 1


class _RuleWorkspace(NamedTuple):
    """A transition that no run can make stays in place, and pays `dist_reward[-1]`."""

    states: Array
    first_branch: Array
    pair_dist: Array
    first_transition: Array
    branch_dist: Array
    target: Ints
    transition_reward: Floats
    dist_reward: Floats
    u: Floats
    action_values: Floats
    outcomes: Values
    scratch: Scratch


@helper
def _best(
    sets: Mixture,
    counts: Counts,
    work: _RuleWorkspace,
    dist: int,
    side: int,
    first: int,
    out: Floats | None,
) -> float:
    """Returns the optimistic expectation of one vector of `outcomes`.

    If `out` is given, the probabilities that attain it are written there, from `first` on.
    """
    value, size, top = work.outcomes.value[side], counts.possible[dist], -math.inf
    for outcome in range(size):
        top = max(top, value[natural(outcome)])
    work.outcomes.top[side] = top
    if out is not None:
        fill_best_probabilities(
            sets, counts, dist, value, top, work.scratch, out[first : first + size]
        )
    return (
        maximum(sets, counts, dist, work.outcomes, side, work.scratch) if counts.size[dist] else top
    )


@helper
def _back_up(
    sets: Mixture,
    counts: Counts,
    work: _RuleWorkspace,
    by_branch: Floats | None,
    by_transition: Floats | None,
) -> None:
    actions = len(work.action_values) // len(work.states)
    for index, state in enumerate(work.states):
        check_time()
        for action in range(actions):
            pair = natural(state * actions + action)
            first_branch, end_branch = work.first_branch[pair], work.first_branch[pair + 1]
            for branch in range(first_branch, end_branch):
                first, end, value = (
                    work.first_transition[branch],
                    work.first_transition[branch + 1],
                    0.0,
                )
                for transition in range(first, end):
                    if work.target[transition] >= 0:
                        value = (
                            work.transition_reward[transition]
                            + work.u[natural(work.target[transition])]
                        )
                    else:
                        value = work.dist_reward[-1] + work.u[state]
                    work.outcomes.value[_MACHINE, transition - first] = value
                dist = work.branch_dist[branch]
                if end > first + 1:
                    value = _best(sets, counts, work, dist, _MACHINE, first, by_transition)
                work.outcomes.value[_WORLD, branch - first_branch] = value + work.dist_reward[dist]
            if end_branch > first_branch:
                value = _best(
                    sets, counts, work, work.pair_dist[pair], _WORLD, first_branch, by_branch
                )
                value += work.dist_reward[work.pair_dist[pair]]
                work.action_values[natural(index * actions + action)] = value


@lazy_kernel
def _sweep(
    sets: Mixture,
    count_fields: Fields,
    fields: Fields,
    equation_fields: Fields,
    residuals: Floats,
    precision: float,
    most: int,
) -> tuple[int, float, float]:
    counts, work, equation = (
        Counts(*count_fields),
        _RuleWorkspace(*fields),
        Equation(*equation_fields),
    )
    low, high = -math.inf, math.inf
    for done in range(1, most + 1):
        _back_up(sets, counts, work, None, None)
        low, high = advance(work.u, work.states, work.action_values, residuals, equation, precision)
        if error(equation, low, high) <= precision:
            return done, low, high
    return most, low, high


@kernel
def _fill_probabilities(
    sets: Mixture, count_fields: Fields, fields: Fields, by_branch: Floats, by_transition: Floats
) -> None:
    _back_up(sets, Counts(*count_fields), _RuleWorkspace(*fields), by_branch, by_transition)


class RuleSweeps(Sweeps):
    """Sweeps for the learner that is given the rules. `values[s]` is u(s)."""

    def __init__(self, layout: RuleLayout, states: Ints, mean_outside: bool) -> None:
        rules, self._layout = layout.rules, layout
        widest, backups = int(rules.outcomes.max()), len(rules.target)
        super().__init__(states, layout.structure.actions, backups, widest)
        self._work = _RuleWorkspace(
            states=self.states,
            first_branch=unsigned(rules.first_branch),
            pair_dist=unsigned(rules.pair_dist),
            first_transition=unsigned(rules.first_transition),
            branch_dist=unsigned(rules.branch_dist),
            target=rules.target.astype(np.int32),
            transition_reward=rules.reward,
            dist_reward=layout.reward,
            u=np.zeros(layout.structure.states),
            action_values=self.action_values,
            outcomes=new_values(2, widest, ranked=False),
            scratch=self._scratch,
        )
        self._first_wait = max(_SWEEPS_BEFORE_SOLVE, _BACKUPS_BEFORE_SOLVE // backups)
        self._wait = self._left = self._first_wait

    @property
    def values(self) -> Floats:
        return self._work.u

    def _sweep(
        self, sets: Sets, counts: Counts, equation: Equation, precision: float, most: int
    ) -> tuple[int, float, float]:
        fields = tuple(counts), tuple(self._work), tuple(equation)
        return _sweep(cast(Mixture, sets), *fields, self._residuals, precision, most)

    def run(
        self, sets: Sets, counts: Counts, equation: Equation, precision: float, most: int
    ) -> tuple[int, float, float]:
        if not equation.relative and equation.discount == 1:  # This may have no solution.
            return super().run(sets, counts, equation, precision, most)
        if not self._left:
            self._policy_iteration_step(cast(Mixture, sets), counts, equation, precision)
            # The waits grow, so that u converges even if policy iteration keeps setting it back.
            self._left = self._wait = self._wait + self._wait // 2
        done, low, high = super().run(sets, counts, equation, precision, min(most, self._left))
        self._left -= done
        if error(equation, low, high) <= precision:
            self._wait = self._left = self._first_wait
        return done, low, high

    def _policy_iteration_step(
        self, sets: Mixture, counts: Counts, equation: Equation, precision: float
    ) -> None:
        layout, structure, u = self._layout, self._layout.structure, self.values
        rules, pair = layout.rules, layout.pair_of_transition
        by_branch, by_transition = np.ones(len(rules.branch_dist)), np.ones(len(pair))
        _fill_probabilities(sets, tuple(counts), tuple(self._work), by_branch, by_transition)
        probabilities = by_branch[layout.branch_of_transition] * by_transition
        target = np.where(rules.target < 0, pair // structure.actions, rules.target)
        shape = structure.states * structure.actions, structure.states
        transitions = sparse.csr_array(
            (probabilities, target, rules.first_transition[rules.first_branch]),
            shape,
        )

        usable = np.flatnonzero(self.action_values > -np.inf)
        owner, action = np.divmod(usable, structure.actions)
        transitions = transitions[self.states[owner].astype(np.int64) * structure.actions + action]
        # Around u, the new value of a state is `slope * action value + offset`.
        best = self.action_values.reshape(-1, structure.actions).max(axis=1)[owner]
        slope = np.where(best > 0, equation.discount, equation.cost_discount)
        offset = np.zeros(len(slope))
        if len(equation.cut_share):
            value = equation.cut_value[self.states][owner]
            share = np.where(value < slope * best, equation.cut_share[self.states][owner], 0)
            slope, offset = slope * (1 - share), share * value
        transitions.data *= np.repeat(slope, np.diff(transitions.indptr))
        is_outside = np.ones(structure.states)
        is_outside[self.states] = 0
        ending = 1 - slope + np.asarray(transitions @ is_outside)
        transitions = sparse.csr_array(transitions[:, self.states])
        transitions.sum_duplicates()
        choices = Choices.of(transitions, owner, ending)
        residuals = slope * self.action_values[usable] + offset - u[self.states][owner]
        with contextlib.suppress(ConvergenceError):
            iteration = InexactPolicyIteration(choices, centred=equation.discount == 1)
            change = iteration.settle(
                residuals, choices.best(residuals), _SOLVE_PRECISION * precision
            )[1]
            u[self.states] += change
            if equation.relative:
                u[self.states] -= u[self.states].min()
