"""Adds up what a run has done, earned and lost. docs/commands.md defines the regrets."""

import numpy as np

from prmdsl.compiler.transition_tables import ProductTransitions
from prmdsl.experiments.cuts import RemainingLoss
from prmdsl.experiments.problem import Problem
from prmdsl.language.ir.objectives import FiniteHorizon, TotalReward
from prmdsl.simulation.episodes import EpisodeSplitter, cut_matters
from prmdsl.support.arrays import Floats, Ints
from prmdsl.support.jit import kernel


@kernel
def _enter(
    taken: Ints,
    counts: Ints,
    rewards: Floats,
    gaps: Floats,
    all_counts: Ints,
    all_rewards: Floats,
    totals: tuple[int, float, float, float],
) -> tuple[int, float, float, float]:
    """Adds to the totals one by one, so that their rounding does not depend on the batches."""
    steps, reward, recent_reward, gap_regret = totals
    for index in range(len(taken)):
        transition = taken[index]
        all_counts[transition] += counts[index]
        all_rewards[transition] += rewards[index]
        steps += counts[index]
        reward += rewards[index]
        recent_reward += rewards[index]
        gap_regret += gaps[transition] * counts[index]
    return steps, reward, recent_reward, gap_regret


class Ledger:
    """For the average reward. `counts` and `reward_sums` are by transition."""

    def __init__(self, problem: Problem, transitions: ProductTransitions) -> None:
        self.steps, self.total_reward, self.gap_regret = 0, 0.0, 0.0
        self._recent_reward = 0.0
        self.episodes = self.cut_episodes = 0
        self.counts: Ints = np.zeros(len(transitions.row), np.int64)
        self.reward_sums: Floats = np.zeros(len(transitions.row))
        self._problem, self._gaps = problem, problem.gaps[0, transitions.row]

    @property
    def regret(self) -> float:
        return self.steps * self._problem.optimum - self.total_reward

    def settle(self) -> None:
        """Brings `regret` up to date."""

    def take_recent_reward(self) -> float:
        """The reward since the last call. After a huge penalty, the total has no digits for it."""
        recent, self._recent_reward = self._recent_reward, 0.0
        return recent

    def enter(self, taken: Ints, counts: Ints, rewards: Floats) -> None:
        """Each of these transitions was taken that often, and paid that much in all."""
        totals = self.steps, self.total_reward, self._recent_reward, self.gap_regret
        self.steps, self.total_reward, self._recent_reward, self.gap_regret = _enter(
            taken, counts, rewards, self._gaps, self.counts, self.reward_sums, totals
        )


def _add_in_order(total: float, amounts: Floats) -> float:
    return float(np.concatenate([[total], amounts]).cumsum()[-1])


class EpisodeLedger(Ledger):
    """For a return. It must be given single steps, in order."""

    def __init__(self, problem: Problem, transitions: ProductTransitions, length: int) -> None:
        super().__init__(problem, transitions)
        self._row, self._regret, self._cut_rule = transitions.row, 0.0, problem.cut_rule(length)
        discount = problem.objective.discount
        self._splitter = EpisodeSplitter(transitions, problem.product, discount, length)
        self._remaining, self._weight = None, discount**length
        self._lost_after_cuts = 0.0
        is_limited = not problem.objective.horizon and cut_matters(discount, length)
        if is_limited and not problem.limit_is_deadline:
            self._remaining = RemainingLoss(
                problem.product, discount, problem.values, problem.gaps[0]
            )

    @property
    def regret(self) -> float:
        return self._regret + self._lost_after_cuts

    def settle(self) -> None:
        if self._remaining:
            self._lost_after_cuts = self._weight * self._remaining.total(self._visits)

    def _visits(self) -> Floats:
        return np.bincount(self._row, self.counts, self._problem.product.rewards.size).astype(float)

    def enter(self, taken: Ints, counts: Ints, rewards: Floats) -> None:
        problem, gap_regret = self._problem, self.gap_regret
        super().enter(taken, counts, rewards)
        times, finished = self._splitter.add(taken, rewards)
        first, last = finished.first_state, finished.last_state
        credit, benchmark = self._cut_rule.credit[last], self._cut_rule.benchmark[first]
        self._regret = _add_in_order(self._regret, benchmark - finished.returns - credit)
        self.episodes += len(last)
        if isinstance(problem.objective, FiniteHorizon):
            self.gap_regret = _add_in_order(gap_regret, problem.gaps[times, self._row[taken]])
            return
        cut_in = last[~problem.product.terminal[last]]
        self.cut_episodes += len(cut_in)
        if self._remaining:
            self._remaining.add(cut_in)
        if isinstance(problem.objective, TotalReward):
            # Stalling has no gap, so what a cut forfeits is charged as in the regret.
            gaps, forfeited = self._gaps[taken], problem.values[last].clip(min=0)
            gaps[finished.last_step] += forfeited - (problem.values[first] - benchmark)
            self.gap_regret = _add_in_order(gap_regret, gaps)


def ledger_for(problem: Problem, transitions: ProductTransitions, length: int | None) -> Ledger:
    if length is None:
        return Ledger(problem, transitions)
    return EpisodeLedger(problem, transitions, length)
