"""What a run has done and earned so far."""

import numpy as np

from prmdsl.compiler.tables import Moves
from prmdsl.experiments.results import Problem
from prmdsl.support.arrays import Floats, Ints
from prmdsl.support.jit import kernel


@kernel
def _enter(
    moves: Ints,
    counts: Ints,
    rewards: Floats,
    gaps: Floats,
    all_counts: Ints,
    all_rewards: Floats,
    totals: tuple[int, float, float],
) -> tuple[int, float, float]:
    """Adds to the totals one by one, so that their rounding does not depend on the batches."""
    steps, reward, gap_regret = totals
    for index, move in enumerate(moves):
        all_counts[move] += counts[index]
        all_rewards[move] += rewards[index]
        steps += counts[index]
        reward += rewards[index]
        gap_regret += gaps[move] * counts[index]
    return steps, reward, gap_regret


class Ledger:
    """`counts` and `reward_sums` are by move."""

    def __init__(self, problem: Problem, moves: Moves) -> None:
        self.steps, self.total_reward, self.gap_regret = 0, 0.0, 0.0
        self.counts: Ints = np.zeros(len(moves.row), np.int64)
        self.reward_sums: Floats = np.zeros(len(moves.row))
        self._gain, self._gaps = problem.gain, problem.gaps[moves.row]

    @property
    def regret(self) -> float:
        return self.steps * self._gain - self.total_reward

    def enter(self, moves: Ints, counts: Ints, rewards: Floats) -> None:
        """Each of these moves was made that often, and paid that much in all."""
        totals = self.steps, self.total_reward, self.gap_regret
        self.steps, self.total_reward, self.gap_regret = _enter(
            moves, counts, rewards, self._gaps, self.counts, self.reward_sums, totals
        )
