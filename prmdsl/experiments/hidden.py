"""What a run needs when the machine's state is hidden: its structure, and controllers."""

import dataclasses
import itertools
import math
import weakref
from dataclasses import dataclass

import numpy as np

from prmdsl.compiler.transition_tables import World
from prmdsl.learners.hidden.belief_prm import BeliefLearner
from prmdsl.learners.hidden.beliefs import Signalling
from prmdsl.learners.protocol import LabelController
from prmdsl.model.controller import Alphabet, Controller
from prmdsl.model.knowledge.hidden_structure import KnownMachine
from prmdsl.model.step_policy import StepPolicy
from prmdsl.numerics.beliefs.process import Memory
from prmdsl.planning.hidden.estimated import best_controller
from prmdsl.support.arrays import Ints, distinct_rows, members, owners

# The last policy of `belief-prm` is its best guess too, and one search serves for both.
_last_plans = weakref.WeakKeyDictionary[BeliefLearner, tuple[int, Signalling, Controller]]()


def _shifted(cuts: tuple[float, ...], amount: float) -> tuple[float, ...]:
    """Cuts that rounding would join are kept apart."""
    shifted = (cut + amount for cut in cuts)
    return tuple(itertools.accumulate(shifted, lambda a, b: max(b, math.nextafter(a, math.inf))))


@dataclass(frozen=True, eq=False)
class Hidden:
    """`controller` is that of `solve --hidden`. Regret is measured against it."""

    structure: KnownMachine
    controller: Controller
    is_state_known: bool

    def memoryless(self, world: World, actions: Ints) -> Controller:
        """`actions` is by observation, or by step and observation."""
        labels = self.structure.labels
        memory = Memory(np.zeros((1, labels), np.int64), 0)
        policy = StepPolicy.of(np.reshape(actions, (-1, self.structure.observations)))
        return self.in_world(world, LabelController(((),) * labels, memory, policy))

    def planned(self, world: World, learner: BeliefLearner, signals: Signalling) -> Controller:
        """The best controller for one of the learner's machines, on the world that it counted."""
        steps, earlier, controller = _last_plans.get(learner, (0, None, self.controller))
        if steps == learner.world.steps and earlier is signals:
            return controller
        estimate, objective = learner.world.estimate(), self.structure.objective
        memory, policy = best_controller(estimate, signals.machine, objective)
        controller = self.in_world(world, LabelController(signals.cuts, memory, policy))
        _last_plans[learner] = learner.world.steps, signals, controller
        return controller

    def last_policy(self, world: World, learner: BeliefLearner) -> Controller | None:
        """What the learner would follow if it stopped exploring.

        Its optimistic plan is good only until the next count, and its exact belief needs an
        infinite memory, so no controller states what it does from step to step.
        """
        return (
            self.planned(world, learner, learner.beliefs.signals) if learner.world.steps else None
        )

    def best_guess(self, world: World, learner: object) -> Controller | None:
        """A learner that has no machine has no best guess."""
        if not isinstance(learner, BeliefLearner) or not learner.world.steps:
            return None
        return self.planned(world, learner, learner.final_machine())

    def in_world(self, world: World, learned: LabelController) -> Controller:
        """The same controller, reading the steps that the world can make and their whole reward."""
        structure, matrix = self.structure, world.transitions
        steps = *np.divmod(owners(matrix.indptr), world.actions), matrix.indices
        label = np.asarray(structure.label(*steps))
        sizes = np.array([len(cuts) + 1 for cuts in learned.cuts])
        paid = np.where(sizes[label] > 1, structure.world_reward(*steps), 0)
        examples, inputs = distinct_rows(np.column_stack([label, paid]))
        cuts = tuple(_shifted(learned.cuts[label[step]], float(paid[step])) for step in examples)
        signals = members(np.concatenate([[0], sizes.cumsum()]), label[examples])[1]
        otherwise = world.available.argmax(axis=1)
        policy, o = learned.policy, owners(learned.policy.starts) % len(otherwise)
        actions = np.where(world.available[o, policy.action], policy.action, otherwise[o])
        return Controller(
            Alphabet(inputs, world.label[examples], cuts),
            Memory(learned.memory.following[:, signals], learned.memory.start),
            np.arange(policy.shape[1]),
            dataclasses.replace(policy, action=actions),
            otherwise,
            self.controller.world,
        )
