"""What goes into one run of a learner: the solved model, and the settings."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from prmdsl.compiler.transition_tables import Machine, Product, World
from prmdsl.experiments.cuts import ROUNDING, CutRule, credited_return, cut_rule
from prmdsl.experiments.hidden import Hidden
from prmdsl.language.ir.objectives import Objective
from prmdsl.learners.spec import LearnerSpec
from prmdsl.model.controller import Controller
from prmdsl.model.knowledge.labelling import LARGEST_TABLE, hidden_structure_of
from prmdsl.model.knowledge.structure import Knowledge, Structure
from prmdsl.model.model import Model
from prmdsl.model.policies import Deterministic, Policy
from prmdsl.model.signals import process_for
from prmdsl.planning.finite_horizon import gaps_by_step
from prmdsl.planning.hidden.best_controller import DEFAULT_GAP
from prmdsl.planning.hidden.earnings import return_of_steps, small_product
from prmdsl.planning.solution import optimum_text
from prmdsl.planning.solving import (
    checked_gap,
    evaluate_controller,
    evaluate_policy,
    slow_policy_warning,
    solve,
    solve_for_runs,
)
from prmdsl.support.arrays import Floats
from prmdsl.support.errors import InputError, checked_delta, checked_seed, whole_number

DEFAULT_STEPS = 10**6
# Python can take this many steps, or plan a run on this many pairs (s, a), in well under a second.
_FEW_STEPS, _FEW_PAIRS = 5000, 40


@dataclass(frozen=True, eq=False)
class Problem:
    """The tables that a run needs, solved once and light enough to send to a worker.

    `optimum`, `policy` and `values` are the optimal ones, and `optimum_text` has only proven
    digits. `gaps` has a row for each of the objective's stages, and a column for each (s, a).

    If the machine is `hidden`, the optimum is what the controller earns. The policy, the values
    and the gaps are still those of an agent that sees the state.
    """

    world: World
    machine: Machine
    product: Product
    structure: Structure
    optimum: float
    optimum_text: str
    policy: Deterministic
    values: Floats
    gaps: Floats
    hidden: Hidden | None = None
    _cut_rules: dict[int, CutRule] = field(default_factory=dict)

    @property
    def objective(self) -> Objective:
        return self.structure.objective

    @property
    def has_gaps(self) -> bool:
        """Whether the gaps are what an action loses."""
        return self.hidden is None or self.hidden.is_state_known

    @property
    def limit_is_deadline(self) -> bool:
        """Whether a cut episode loses the rewards to come. See `cuts`."""
        return self.objective.discount == 1 or not self.has_gaps

    def score(self, policy: Policy | Controller) -> float:
        """Its gain or its value."""
        if isinstance(policy, Controller):
            return evaluate_controller(self.world, self.machine, self.objective, policy)
        return evaluate_policy(self.product, self.objective, policy)

    def credited_score(self, policy: Policy | Controller, length: int, credit: Floats) -> float:
        discount, state_of = self.objective.discount, self.structure.state_of
        if not isinstance(policy, Controller):
            return credited_return(self.product, policy, length, credit, discount)
        process = process_for(self.world, self.machine, policy.alphabet)
        if run := small_product(*process, policy):
            credit = credit[state_of[run.joint.machine_state, run.joint.observation]]
            return credited_return(run.product, run.policy, length, credit, discount)
        last = np.where(state_of >= 0, credit[state_of], 0) / discount**length
        return return_of_steps(*process, policy, length, discount, last)

    def _against_controller(self, hidden: Hidden, rule: CutRule, length: int) -> CutRule:
        """The benchmark is the same at every start that has a step, as the agent cannot see it."""
        expected, is_live = self.optimum, ~self.product.terminal
        if not self.objective.horizon and self.objective.discount**length >= ROUNDING:
            expected = self.credited_score(hidden.controller, length, rule.credit)
        share = self.product.initial.mean(is_live.astype(float))
        return CutRule(rule.credit, np.where(is_live, expected / share, 0))

    def cut_rule(self, length: int) -> CutRule:
        if length not in self._cut_rules:
            optimal = self.policy, self.values
            rule = cut_rule(self.product, self.objective, length, *optimal, self.limit_is_deadline)
            if self.hidden and not self.has_gaps:
                rule = self._against_controller(self.hidden, rule, length)
            self._cut_rules[length] = rule
        return self._cut_rules[length]

    @staticmethod
    def of(
        model: Model,
        learners: Iterable[LearnerSpec] = (),
        limit: int | None = None,
        hidden: bool = False,
        gap: float | None = None,
    ) -> "Problem":
        """If the learners are given, its structure holds only what they may know.

        It warns if the optimal policy needs more steps than the episode limit.
        """
        if (size := (model.horizon or 0) * model.product.rewards.size) > LARGEST_TABLE:
            raise InputError(
                f"this model is too large to learn: it needs {size:,} gaps, one for each step, "
                f"state and action, and the limit is {LARGEST_TABLE:,}; try a discount instead"
            )
        kinds: set[Knowledge] = {"rules" if x.needs_rules else "structure" for x in learners}
        structure = model.structure
        if kinds or hidden:
            structure = structure.restricted_to(set() if hidden else kinds)
        solution = solve_for_runs(model, None if hidden else limit)
        optimum, proven = getattr(solution, model.program.objective.measure), optimum_text(solution)
        gaps = [solution.gaps]
        if model.horizon:
            gaps = list(gaps_by_step(model.product, model.discount, model.horizon))[::-1]
        problem = Problem(
            model.world,
            model.machine,
            model.product,
            structure,
            optimum,
            f"{float(proven):.6g}",
            solution.policy,
            solution.values,
            np.reshape(gaps, (len(gaps), -1)),
        )
        return problem._with_hidden_machine(model, limit, gap) if hidden else problem

    def _with_hidden_machine(self, model: Model, limit: int | None, gap: float | None) -> "Problem":
        structure = hidden_structure_of(model.program, model.world, model.machine, self.structure)
        found = solve(model, hidden=True, gap=gap)
        if limit and (warning := slow_policy_warning(found, limit)):
            warnings.warn(warning, stacklevel=2)
        problem = replace(self, hidden=Hidden(structure, found.policy, found.is_state_known))
        if found.is_state_known:
            return problem
        optimum = getattr(found, self.objective.measure)
        if not np.isfinite(optimum):
            raise InputError(
                "`solve --hidden` finds no controller that is sure to end an episode, so there is "
                "nothing to measure regret against; declare a `discount` or a `horizon`"
            )
        return replace(problem, optimum=optimum, optimum_text=f"{optimum:.6g}")


@dataclass(frozen=True)
class Settings:
    """All that a run's figures depend on, beside the model, the learner and the run's number.

    The budget of a run is `episodes` if that is given, and otherwise `steps`.
    """

    steps: int | None
    seed: int = 0
    delta: float = 0.05
    unknown_rewards: bool = False
    episode_limit: int | None = None
    episodes: int | None = None
    hidden: bool = False
    gap: float | None = None

    @property
    def budget(self) -> int:
        return self.episodes or self.steps or 0

    @property
    def unit(self) -> str:
        return "steps" if self.episodes is None else "episodes"

    def checked(self) -> "Settings":
        settings = replace(self, seed=checked_seed(self.seed), delta=checked_delta(self.delta))
        settings = replace(settings, hidden=bool(self.hidden))
        if self.gap is not None:
            if not self.hidden:
                raise InputError("`gap` goes with `hidden=True`; otherwise the optimum is exact")
            gap = checked_gap(self.gap)
            settings = replace(settings, gap=None if gap == DEFAULT_GAP else gap)
        if self.episodes is None:
            return replace(settings, steps=whole_number("steps", self.steps, 1))
        if self.steps not in (None, DEFAULT_STEPS):
            raise InputError("give either `steps` or `episodes`, not both")
        return replace(settings, steps=None, episodes=whole_number("episodes", self.episodes, 1))

    def require_fit(self, objective: Objective) -> None:
        if objective.episode_length(self.episode_limit) is None and self.episodes is not None:
            raise InputError(
                "a number of episodes needs a model with `terminal`, `discount` or `horizon`; "
                "a run of this one never ends, so give a number of steps"
            )

    def limit(self, objective: Objective) -> int | None:
        """The episode limit with its default filled in, or None if the objective has none."""
        return None if objective.horizon else objective.episode_length(self.episode_limit)

    def is_light(self, objective: Objective, product: Product) -> bool:
        """Whether a run may be done sooner than its learner could be compiled.

        For the average reward most learners only plan, and their plans get rare as a run goes on.
        """
        steps = self.steps or 10 * self.budget
        return steps <= _FEW_STEPS or (
            not objective.episodic and product.rewards.size <= _FEW_PAIRS
        )

    def as_json(self, objective: Objective) -> dict[str, Any]:
        """`episode_limit`, `episodes`, `hidden` and `gap` are there only where they apply."""
        settings = vars(self) | {
            "episode_limit": self.limit(objective),
            "hidden": self.hidden or None,
        }
        return {key: x for key, x in settings.items() if x is not None or key == "steps"}
