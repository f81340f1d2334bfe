"""A learner: it counts what it sees, and plans a policy at the start of each episode."""

import math
import numbers
import operator
import warnings

import numpy as np
from scipy import sparse

from prmdsl.learners.catalogue import CAPPED_PLANS, checked_learner
from prmdsl.learners.counting import posterior
from prmdsl.learners.counting.family import RECIPES, Recipe
from prmdsl.learners.counting.layout import lay_out
from prmdsl.learners.counting.planner import Planner
from prmdsl.learners.counting.rows import NEVER, add, entries, extend_limits
from prmdsl.model.structure import Structure
from prmdsl.support.arrays import Floats, Ints
from prmdsl.support.errors import InputError, checked_delta, checked_seed


def reward_radius(visits: Ints, deviation: float, log_inverse_share: float) -> Floats:
    """The Laplace bound on a mean of `deviation`-sub-Gaussian rewards."""
    logarithm = np.log(visits + 1) / 2 + log_inverse_share
    return np.asarray(deviation * np.sqrt(2 / visits * (1 + 1 / visits) * logarithm))


class Learner:
    """`act`, `observe`, `policy` and `episodes` are public. `learn` drives the rest."""

    def __init__(
        self,
        recipe: Recipe,
        structure: Structure,
        generator: np.random.Generator,
        delta: float,
        unknown_rewards: bool,
        tau: sparse.csr_array | None,
    ) -> None:
        tau = tau if recipe.knowledge == "machine" else None
        self.layout, self.rows = lay_out(structure, recipe.knowledge, delta, unknown_rewards, tau)
        self.planner = Planner(self.layout, recipe.optimism)
        self.episodes = 0
        self.capped_plans = 0
        self.episode_is_over = True
        self.steps_left = 0
        self.optimistic_gain = math.nan
        self._recipe = recipe
        self._structure = structure
        self._generator = generator
        self._unknown_rewards = unknown_rewards
        self._tau_is_known = tau is not None
        self._ends_episodes = ~self.rows.exact | self.layout.learns_reward
        # Even a world with one observation ends episodes, or the first coarse plan would last.
        self._ends_episodes[self.layout.plan.pair_row] = True
        self._range = structure.highest_reward - structure.lowest_reward
        self._span = math.inf
        self._steps = 0
        self._episode_start = 0
        # Outside the closed class any action will do, so these stay as drawn.
        self._policy = generator.integers(structure.actions, size=len(structure.closed))

    @property
    def policy(self) -> Ints:
        """The action that `act` advises in each product state."""
        self._plan_if_due()
        return self._policy.copy()

    @property
    def precision(self) -> float:
        return (self._range or 1.0) / math.sqrt(self._steps + 1)

    def _plan_if_due(self) -> None:
        if self.episode_is_over:
            capped = self.capped_plans
            self.start_episode()
            if self.capped_plans > capped:
                warnings.warn(CAPPED_PLANS, RuntimeWarning, stacklevel=3)

    def start_episode(self) -> Ints:
        """Plans, and gives the new policy."""
        rows, precision = self.rows, self.precision
        if self._unknown_rewards:
            self._estimate_rewards()
        if self._recipe.samples:
            rows = posterior.sample_rows(rows, self._generator)
            self.steps_left = self._steps - self._episode_start + 1  # The rule of TSDE.
            changed = True
        else:
            self.steps_left = NEVER
            changed = self.planner.refit(rows) or self._unknown_rewards
        if changed or self._span > precision:  # Otherwise a sweep would repeat the last one.
            gain, self._span = self.planner.converge(rows, precision)
            self.optimistic_gain = gain + self._structure.lowest_reward
            self.capped_plans += self._span > precision
        self.planner.choose(precision, self._generator, self._policy)
        extend_limits(rows.visits, rows.limit, self._ends_episodes, self._recipe.growth)
        self._episode_start = self._steps
        self.episodes += 1
        self.episode_is_over = False
        return self._policy

    def _estimate_rewards(self) -> None:
        learned, known = self.layout.learns_reward, self._structure
        visits = self.rows.visits[learned]
        at_least_one = np.maximum(visits, 1)
        means = self.rows.reward_sum[learned] / at_least_one - known.lowest_reward
        deviation = math.hypot(self._range / 2, known.reward_noise)
        if self._recipe.samples:
            rewards = posterior.sample_rewards(
                means, visits, self._range, deviation, self._generator
            )
        else:
            radius = reward_radius(at_least_one, deviation, self.layout.log_inverse_reward_share)
            rewards = np.where(visits > 0, np.minimum(means + radius, self._range), self._range)
        self.layout.plan.reward[learned] = rewards

    def record(self, sightings: Ints, counts: Ints, reward_sums: Floats, steps: int) -> None:
        """Takes in `steps` steps: how often each sighting was made, and what it paid in all."""
        self.rows, at_limit = add(self.rows, sightings, counts, reward_sums)
        self._steps += steps
        self.steps_left -= steps
        self.episode_is_over |= at_limit or self.steps_left <= 0

    def act(self, q: int, o: int) -> int:
        """The action to take in machine state `q` and observation `o`."""
        state = self._state(q, o, "")
        self._plan_if_due()
        return int(self._policy[state])

    def observe(self, q: int, o: int, a: int, reward: float, next_q: int, next_o: int) -> None:
        """Counts a step, whichever action was advised. A step that is refused changes nothing."""
        known = self._structure
        state, following = self._state(q, o, ""), self._state(next_q, next_o, "next_")
        _check_index("a", a, known.actions)
        q, o, a, next_q, next_o = map(int, (q, o, a, next_q, next_o))
        if known.closed[state] and not known.closed[following]:
            raise InputError(f"no step leads back to the transient state (q={next_q}, o={next_o})")
        label = known.label(o, a, next_o)
        sighting = np.array([self.layout.sighting(q, o, a, next_q, next_o)], np.int64)
        step = f"from (q={q}, o={o}) by action {a} to (q={next_q}, o={next_o})"
        if known.impossible[q, label]:
            raise InputError(f"the step {step} gives a label that the machine cannot take")
        if not known.relevant[q, label]:
            if next_q != q or (self._unknown_rewards and reward != 0):
                raise InputError(
                    f"no rule fires on the step {step}, so the machine stays and pays 0"
                )
        elif (
            self._tau_is_known
            and next_q not in self.rows.outcome[entries(self.rows, sighting[0, 2])]
        ):
            raise InputError(f"the known machine cannot make the step {step}")
        self._check_reward(reward)
        self.record(sighting, np.ones(1, np.int64), np.array([reward], float), 1)

    def _state(self, q: int, o: int, prefix: str) -> int:
        _check_index(prefix + "q", q, self._structure.machine_states)
        _check_index(prefix + "o", o, self._structure.observations)
        state = int(self._structure.state_of[int(q), int(o)])
        if state < 0:
            raise InputError(f"({prefix}q={q}, {prefix}o={o}) is not a state that a run can reach")
        return state

    def _check_reward(self, reward: float) -> None:
        known = self._structure
        if not isinstance(reward, numbers.Real) or not math.isfinite(reward):
            raise InputError(f"reward must be a finite number, not {reward!r}")
        low, high = known.lowest_reward, known.highest_reward
        slack = 1e-6 * max(abs(low), abs(high))  # A caller may hold rewards in 32 bits.
        if not known.reward_noise and not low - slack <= reward <= high + slack:
            raise InputError(
                f"the reward {reward} is outside the model's range, {low:g} to {high:g}"
            )


def _check_index(name: str, value: int, count: int) -> None:
    try:
        if 0 <= operator.index(value) < count:
            return
    except TypeError:
        pass
    raise InputError(f"{name} must be an index from 0 to {count - 1}, not {value!r}")


def run_generators(seed: int, run: int) -> list[np.random.Generator]:
    """The independent streams of one run: for the learner, the walk and the rewards."""
    source = np.random.SFC64(np.random.SeedSequence(seed, spawn_key=(run,)))  # NumPy's quickest.
    return np.random.Generator(source).spawn(3)


def make_learner(
    algorithm: str,
    structure: Structure,
    seed: int = 0,
    *,
    delta: float = 0.05,
    unknown_rewards: bool = False,
    machine_transitions: sparse.csr_array | None = None,
) -> Learner:
    """A learner to drive step by step. Only `ucrl-rm-*` reads `machine_transitions`."""
    recipe = RECIPES[checked_learner(algorithm)]
    if not isinstance(structure, Structure):
        raise InputError(f"a learner takes `model.structure`, not a {type(structure).__name__}")
    shape = structure.relevant.size, structure.machine_states
    if recipe.knowledge == "machine" and getattr(machine_transitions, "shape", None) != shape:
        raise InputError(
            f"`{algorithm}` is told the machine: pass machine_transitions=model.machine_transitions"
        )
    generator = run_generators(checked_seed(seed), 0)[0]
    return Learner(
        recipe, structure, generator, checked_delta(delta), unknown_rewards, machine_transitions
    )
