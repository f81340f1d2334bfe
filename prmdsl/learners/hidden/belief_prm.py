"""`belief-prm`: it is given the machine, follows a belief about its state, and learns the world."""

import numpy as np

from prmdsl.language.ir.objectives import TotalReward
from prmdsl.learners.hidden.beliefs import Beliefs, Signalling, signalling
from prmdsl.learners.hidden.counted_world import CountedWorld
from prmdsl.learners.hidden.planner import Planner
from prmdsl.model.knowledge.hidden_structure import HiddenStructure, KnownMachine, MachineTable
from prmdsl.model.knowledge.structure import Knowledge
from prmdsl.support.errors import InputError

# The steps between two plans that no count has asked for: while sweeps are owed, and at the most.
_SOON, _LATEST = 25, 1000


class BeliefLearner:
    """Acts on its belief about one machine, by an optimistic plan on the world that it has counted.

    The grid of beliefs is a machine whose state is seen, so that is what the planner gets.
    """

    def __init__(self, structure: HiddenStructure, table: MachineTable, noise: float) -> None:
        self.world, self.episodes = CountedWorld(structure), 0
        self._structure, self._has_horizon = structure, bool(structure.horizon)
        self._step, self._return, self._best_return = 0, 0.0, 0.0
        self._changed: int | None = None
        self._follow(table, noise)

    def _follow(self, table: MachineTable, noise: float) -> None:
        structure = self._structure
        size = structure.objective.stages * structure.observations
        self.beliefs = Beliefs(signalling(table, structure.labels, noise), size)
        self._planner = Planner(self.world, self.beliefs.grid.machine(), structure.objective, True)
        self._next_plan = self._next_refinement = 0
        self._followed_since = self.world.steps

    def _plan(self, planner: Planner) -> None:
        planner.plan(self._changed)
        wait = min(_SOON + self.world.steps // 20, _LATEST) if planner.is_settled else _SOON
        self._changed, self._next_plan = None, self.world.steps + wait
        self.episodes += 1

    def _plan_on_beliefs(self) -> None:
        structure, steps = self._structure, self.world.steps
        if steps >= self._next_refinement:
            age = steps - self._followed_since
            self._next_refinement = steps + min(4 * _SOON + age // 100, _LATEST)
            if (like := self.beliefs.refine()) is not None:
                self._planner.grow(self.beliefs.grid.machine(), like)
        if isinstance(structure.objective, TotalReward):
            # Otherwise an untried action would promise the highest reward again and again.
            hoped_for = max(structure.highest_reward, 0) * self.beliefs.signals.machine.states
            self._planner.ceiling = hoped_for + 2 * self._best_return
        self._plan(self._planner)

    def reset(self) -> None:
        self._best_return = max(self._best_return, self._return)
        self._step, self._return = 0, 0.0
        self.beliefs.reset()

    def act(self, q: None, o: int) -> int:
        if self.world.steps >= self._next_plan:
            self._plan_on_beliefs()
        stage = self._step if self._has_horizon else 0
        action: int = self._planner.policy.item(stage, o, self.beliefs.point)
        return action

    def observe(self, q: None, o: int, a: int, reward: float, next_q: None, next_o: int) -> None:
        label, paid, is_due = self.world.record(o, a, next_o)
        if is_due:
            self._changed, self._next_plan = o, 0
        if not self._step:
            self.world.starts[o] += 1
        self._step += 1
        self._return += reward
        self._read(label, reward - paid)

    def _read(self, label: int, reward: float) -> None:
        """Takes in a label and the machine's part of the reward."""
        self.beliefs.observe(label, reward)

    def final_machine(self) -> Signalling:
        """The machine for the best guess."""
        return self.beliefs.signals


class BeliefPrm(BeliefLearner):
    knowledge: Knowledge = "machine"

    def __init__(self, structure: KnownMachine, rng: np.random.Generator) -> None:
        if not structure.rewards_known:
            raise InputError(
                "`belief-prm` needs the rewards, which tell it about the machine's state; "
                "with unknown ones, use `infer-prm` or `q-learning`"
            )
        super().__init__(structure, structure.machine, structure.world_noise)
