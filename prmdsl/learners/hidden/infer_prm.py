"""`infer-prm`: it is given neither the machine nor its state, and infers one from its own steps.

It takes turns. To explore, it walks from label to label. To exploit, it acts as `belief-prm` does,
which refutes a machine that promises too much. It infers again when it is surprised, and whenever
its data have grown by some share. There is no guarantee.
"""

import array
import math

import numpy as np

from prmdsl.inference.incremental import Hypothesis, reinfer
from prmdsl.inference.traces import MOST_LABELS, Traces
from prmdsl.learners.hidden.belief_prm import BeliefLearner
from prmdsl.learners.hidden.beliefs import Signalling, signalling
from prmdsl.learners.hidden.label_walk import FOLLOW, LabelWalk
from prmdsl.learners.hidden.schedule import Schedule
from prmdsl.learners.hidden.surprise import Residuals, Surprise
from prmdsl.model.knowledge.hidden_structure import HiddenStructure, MachineTable
from prmdsl.model.reward_ranges import NORMAL
from prmdsl.support.errors import InputError

# In place of a label as the goal: follow the controller, for this many steps at a time.
_EXPLOIT, _EXPLOIT_STEPS = -5, 200
# A sequence of labels whose reward is so many deviations too high casts doubt on the machine.
_MISFIT = 3
# The highest reward is missed once a lesser one has been paid, or after so many steps. It is then
# sought until it has come often enough to infer from.
_LONG_SEARCH, _ENOUGH_REWARDS = 10_000, 30
# Unless it is surprised, it infers only after this many rewards and ends.
_LEAST_NEWS = 4
# The operations of inference that a step pays for, that a run starts with, and of one search.
_WORK_OF_A_STEP, _FIRST_WORK, _WORK_OF_A_SEARCH = 20_000, 1.5e9, 3e8


def _table_of(hypothesis: Hypothesis) -> MachineTable:
    """Its last state is terminal, and stays."""
    outcomes, start, labels = (
        hypothesis.outcomes(),
        hypothesis.machine.start,
        len(hypothesis.labels),
    )
    end, nothing = len(start), (0, labels)
    mean, deviation = np.pad(outcomes.reward, nothing), np.pad(outcomes.deviation, nothing)
    return MachineTable(
        start=np.append(start, 0),
        terminal=np.arange(end + 1) == end,
        state=np.pad(outcomes.state, nothing, constant_values=end),
        label=np.append(outcomes.label, np.arange(labels)),
        target=np.pad(outcomes.target % (end + 1), nothing, constant_values=end),
        probability=np.pad(outcomes.probability, nothing, constant_values=1),
        kind=np.full(len(mean), NORMAL),
        first=mean,
        second=deviation,
        mean=mean,
    )


def _blank_table(labels: int) -> MachineTable:
    """One state, which pays nothing."""
    none, zeros = np.zeros(labels, np.int64), np.zeros(labels)
    outcomes = none, np.arange(labels), none, np.ones(labels), none, zeros, zeros, zeros
    return MachineTable(np.ones(1), np.zeros(1, bool), *outcomes)


def _require_fit(structure: HiddenStructure) -> None:
    if structure.world_pays and not structure.rewards_known:
        raise InputError(
            "`infer-prm` needs the world's mean rewards, to tell them from the machine's; "
            "with unknown ones, use `q-learning`"
        )
    if structure.labels > MOST_LABELS:
        raise InputError(
            f"this model has {structure.labels:,} different labels, and `infer-prm` takes at most "
            f"{MOST_LABELS}; leave out the propositions that do not matter"
        )


def _high_reward(structure: HiddenStructure) -> float:
    """Nearly the most that the machine pays, as far as the range of rewards shows that."""
    if structure.world_noise:
        return -math.inf
    low, high = structure.lowest_reward, structure.highest_reward
    from_world = 0.0
    if structure.world_pays:
        from_world = structure.world_rewards[structure.available].max()
        from_world += structure.reward_of_kind.max()
    return float(high - from_world - 0.1 * (high - low) - 1e-9 * abs(high))


class InferPrm(BeliefLearner):
    def __init__(self, structure: HiddenStructure, rng: np.random.Generator) -> None:
        _require_fit(structure)
        table = _blank_table(structure.labels)
        super().__init__(structure, table, 0.0)
        self._rng, self._walk = rng, LabelWalk(self.world, rng)
        self._surprise = Surprise(table, structure.labels)
        self._labels, self._rewards = array.array("q"), array.array("d")
        self._starts: list[int] = []
        self._ends: list[int] = []
        # Taking off the world's reward leaves an error in the last digits.
        scale = max(abs(structure.lowest_reward), abs(structure.highest_reward), 1e-100)
        self._digits = 12 - math.ceil(math.log10(scale)) if structure.world_pays else None
        self._least_pay = 3 * structure.world_noise
        self._hypothesis: Hypothesis | None = None
        self._tests = np.zeros((1, structure.labels))
        self._inferred_at, self._work, self._has_paid, self._news = 0, 0.0, False, 0
        self._goal, self._deadline = _EXPLOIT, 0
        self._high_reward, self._high_rewards = _high_reward(structure), 0
        self._schedule, self._observation = Schedule(structure, self._walk.patience), 0

    def reset(self) -> None:
        super().reset()
        self._walk.reset()
        if self._goal != _EXPLOIT:
            self._schedule.advance_to(self.world.steps, self._goal >= 0)
            self._deadline, self._goal = 0, FOLLOW

    def act(self, q: None, o: int) -> int:
        if self.world.steps >= self._deadline:
            self._choose_goal()
        if self._goal < 0:
            return super().act(q, o)
        if self.world.steps >= self._next_plan:
            self._plan(self._walk.planner)
        action: int = self._walk.planner.policy.item(0, o, self._goal)
        return action

    def observe(self, q: None, o: int, a: int, reward: float, next_q: None, next_o: int) -> None:
        if not self._step:
            self._starts.append(self.world.steps)
        super().observe(q, o, a, reward, next_q, next_o)
        self._observation = next_o

    def _read(self, label: int, reward: float) -> None:
        if self._digits is not None:
            reward = round(reward, self._digits) + 0.0
        self._labels.append(label)
        self._rewards.append(reward)
        if reward:
            self._has_paid, self._news = True, self._news + 1
        self._high_rewards += reward >= self._high_reward
        residual, variance = self._surprise.observe(self.beliefs.belief, label, reward)
        self._walk.observe(label, is_paid := reward > self._least_pay, residual, variance)
        if self._goal == _EXPLOIT:
            self._schedule.count_exploiting_step()
            if is_paid:
                self._schedule.count_pay()
        super()._read(label, reward)
        if label == self._goal or (self._goal == FOLLOW and not self._walk.is_empty[label]):
            self._deadline = 0

    def end(self) -> None:
        is_prize = self._structure.highest_reward <= 0  # With only costs, the end is the prize.
        if is_prize and self._goal == _EXPLOIT:
            self._schedule.count_pay()
        if not self._structure.terminal_observation[self._observation]:  # Then the machine ended.
            self._ends.append(self.world.steps - 1)
            self._surprise.end()
            self._news += 1
            if is_prize:
                self._walk.observe(self._labels[-1], True)

    def _traces(self) -> Traces:
        terminated, starts = np.zeros((2, len(self._labels)), bool)
        terminated[self._ends], starts[self._starts] = True, True
        labels = tuple(tuple(sorted(names)) for names in self._structure.label_names)
        return Traces(labels, np.array(self._labels), np.array(self._rewards), terminated, starts)

    def _infer(self, work: float) -> Hypothesis:
        excess, sequence = self._walk.residuals.greatest()
        self._hypothesis = reinfer(
            self._traces(),
            self._hypothesis,
            self._rng,
            work,
            mispredicted=sequence if excess > _MISFIT else (),
        )
        self._news = 0
        self._inferred_at, self._work = self.world.steps, self._work + self._hypothesis.work
        return self._hypothesis

    def _is_time_to_infer(self) -> bool:
        if self._work > 2 * self._allowed_work():
            return False
        if self._news < _LEAST_NEWS and not self._surprise.is_raised:
            return False
        growth = 1.15 if self._surprise.is_raised else 2 if self._schedule.is_settled else 1.4
        return self.world.steps >= growth * self._inferred_at + 50

    def _allowed_work(self) -> float:
        return _FIRST_WORK + _WORK_OF_A_STEP * self.world.steps

    def _revise(self) -> None:
        was_surprised, states = self._surprise.is_raised, len(self._tests)
        # To refit the last machine takes a fraction of a search, and mends most faults.
        has_stood = self._schedule.is_random and self._schedule.is_settled and not was_surprised
        searches = self._work < self._allowed_work() and not has_stood
        hypothesis = self._infer(_WORK_OF_A_SEARCH if searches else 0)
        self._follow(table := _table_of(hypothesis), 0.0)
        if table.second.any():  # The top of the range may be only the tail of this noise.
            self._high_reward = -math.inf
        if self._step:
            self.beliefs.assume(np.append(hypothesis.belief, 0))
        self._surprise = Surprise(table, self._structure.labels)
        self._tests, is_random = hypothesis.machine.steps.copy(), hypothesis.log_likelihood < -1e-3
        is_new = len(self._tests) != states or (was_surprised and not is_random)
        if has_changed := is_new or was_surprised or is_random != self._schedule.is_random:
            self._walk.residuals = Residuals()
        self._schedule.adopt(len(self._tests), is_random, is_new, has_changed)

    def _choose_goal(self) -> None:
        steps, walk, was_walking = self.world.steps, self._walk, self._goal >= 0
        if was_walking:
            walk.end_walk(self._goal)
        if not self._high_rewards and (walk.has_been_paid or steps > _LONG_SEARCH):
            walk.makes_runs = True
        self._schedule.misses_a_reward = walk.makes_runs and self._high_rewards < _ENOUGH_REWARDS
        self._schedule.advance_to(steps, was_walking)
        if self._is_time_to_infer():
            self._revise()
        has_nothing_to_exploit = not (self._has_paid or self._structure.world_pays)
        if not walk.bout and (has_nothing_to_exploit or self._schedule.is_due):
            if self._structure.labels > 1:
                walk.begin_bout(self._schedule.is_nearly_right)
            self._schedule.begin_bout(len(walk.bout))
            self._schedule.fits_badly = walk.residuals.greatest()[0] > _MISFIT
        self._goal, allowed = _EXPLOIT, _EXPLOIT_STEPS
        if walk.bout:
            state = self.beliefs.belief[: len(self._tests)].argmax()
            self._goal, allowed = walk.next_goal(self._tests[state])
        self._deadline = steps + allowed
        if was_walking != (self._goal >= 0):
            self._next_plan = 0

    def final_machine(self) -> Signalling:
        """Infers once more, from all the steps."""
        table = _table_of(self._infer(3 * _WORK_OF_A_SEARCH))
        return signalling(table, self._structure.labels, 0.0)

    @property
    def machine_text(self) -> str | None:
        return self._hypothesis.text() if self._hypothesis else None
