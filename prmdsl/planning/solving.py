"""Solves a model, or values a policy, by the method for its objective."""

import math
import os
import warnings
from numbers import Real
from typing import Literal, TypeAlias, overload

from prmdsl.compiler.transition_tables import Machine, Product, World
from prmdsl.language.ir.objectives import Objective
from prmdsl.model.controller import Controller
from prmdsl.model.controller_files import checked_controller
from prmdsl.model.model import Model, require_model
from prmdsl.model.policies import (
    Deterministic,
    Policy,
    checked_policy,
    deterministic,
    load_policy,
    uniform_policy,
)
from prmdsl.model.signals import process_for
from prmdsl.numerics.progress import watched
from prmdsl.planning.hidden.best_controller import DEFAULT_GAP, HiddenSolution, solve_hidden
from prmdsl.planning.hidden.earnings import value_of
from prmdsl.planning.methods import evaluate, solve_model
from prmdsl.planning.solution import Solution
from prmdsl.support.errors import ConvergenceError, InputError
from prmdsl.support.files import PathLike

# "optimal", "random", the path of a policy file, or a policy itself.
PolicyLike: TypeAlias = PathLike | Policy | Controller | list[int]
# Bounds this close, as a share of the optimum, are still good enough for the figures of a run.
_CLOSE_ENOUGH = 1e-3


def checked_gap(gap: object) -> float:
    if isinstance(gap, bool) or not isinstance(gap, Real) or not 0 <= float(gap) < math.inf:
        raise InputError(f"the gap must be a number of at least 0, such as 1e-3, not {gap!r}")
    return float(gap)


@overload
def solve(model: Model, *, hidden: Literal[False] = False) -> Solution: ...
@overload
def solve(model: Model, *, hidden: Literal[True], gap: float | None = None) -> HiddenSolution: ...
def solve(
    model: Model, *, hidden: bool = False, gap: float | None = None
) -> Solution | HiddenSolution:
    """Finds the best gain or value from the start, with proven bounds, and a policy for it.

    Args:
        model: A compiled model, with any objective.
        hidden: Whether the agent sees only observations, labels and rewards, and never the
            machine's state.
        gap: With `hidden`, the relative width of the bounds to aim for. The default is 1e-3.
            Bounds that stay wider come with a warning.

    Returns:
        The `Solution`. With no discount and no horizon, its policy ends as soon as any that earns
        as much. With `hidden` it is a `HiddenSolution`, whose policy is a controller.

    Raises:
        PrmdslError: If the bounds cannot be brought close. The message gives them, and says why.

    Example:
        >>> model = prmdsl.loads('''
        ...     observations x: 0..1
        ...     actions wait, go
        ...     transitions {
        ...       on wait -> stay
        ...       on go -> 0.25: x = 1 - x | else: stay
        ...     }
        ...     terminal x == 1
        ...     reward -1
        ... ''')
        >>> solution = prmdsl.solve(model)
        >>> solution.value, solution.expected_steps, model.action_names[solution.policy[0]]
        (-4.0, 4.0, 'go')
    """
    require_model(model)
    if hidden:
        wanted = DEFAULT_GAP if gap is None else checked_gap(gap)
        found = watched(lambda: solve_hidden(model, wanted))
        if found.warning:
            warnings.warn(found.warning, stacklevel=2)
        return found
    if gap is not None:
        raise InputError("`gap` goes with `hidden=True`; other bounds are as close as they can be")
    solution, estimate = watched(lambda: solve_model(model))
    estimate.checked()
    return solution


def solve_for_runs(model: Model, episode_length: int | None = None) -> Solution:
    """As `solve`, for the figures of a simulation, which need fewer digits.

    It warns of wide bounds, and of a policy that needs more steps than an episode may have.
    """
    solution, estimate = watched(lambda: solve_model(model))
    if estimate.complaint:
        low, high = estimate.bounds
        if not high - low <= _CLOSE_ENOUGH * abs(estimate.value) < math.inf:
            raise ConvergenceError(estimate.complaint)
        warnings.warn(f"{estimate.complaint}; the figures are only as exact", stacklevel=2)
    if episode_length and (warning := slow_policy_warning(solution, episode_length)):
        warnings.warn(warning, stacklevel=2)
    return solution


def slow_policy_warning(solution: Solution | HiddenSolution, episode_length: int) -> str | None:
    steps = solution.expected_steps
    if steps is None or not episode_length < steps < math.inf:
        return None
    policy = "controller" if isinstance(solution, HiddenSolution) else "quickest optimal policy"
    return (
        f"the {policy} needs {steps:,.6g} steps on average, but `simulate` and "
        f"`learn` cut an episode after {episode_length:,}; raise `--episode-limit`, or declare a "
        "`discount` or a cost for each step"
    )


def evaluate_policy(product: Product, objective: Objective, policy: Policy) -> float:
    """The gain or the value of a policy, from the start."""
    return watched(lambda: evaluate(product, objective, policy))


def evaluate_controller(
    world: World, machine: Machine, objective: Objective, controller: Controller, epsilon: float = 0
) -> float:
    """With the probability `epsilon`, a step takes a random action instead."""
    seen, hidden = process_for(world, machine, controller.alphabet)
    seen = seen.with_random_actions(epsilon) if epsilon else seen
    return watched(lambda: value_of(seen, hidden, controller, objective))


def _measured(model: Model, policy: PolicyLike, measure: str) -> float:
    objective = model.program.objective
    if objective.measure != measure:
        raise InputError(
            f"{model.name} maximises the {objective.name}: use `policy_{objective.measure}`"
        )
    resolved = resolve_any_policy(model, policy)
    if isinstance(resolved, Controller):
        return evaluate_controller(model.world, model.machine, objective, resolved)
    return evaluate_policy(model.product, objective, resolved)


def policy_gain(model: Model, policy: PolicyLike) -> float:
    """Finds the exact long-run average reward of a policy, from the start.

    Args:
        model: A model with no `terminal`, `discount` or `horizon`.
        policy: An action for each product state, the probabilities of the actions in each, a
            controller, the path of a policy file, `"optimal"` or `"random"`.

    Returns:
        The gain.

    Raises:
        PrmdslError: If the model is episodic, or the policy does not fit it.

    Example:
        >>> model = prmdsl.loads('''
        ...     observations x: 0..1
        ...     actions wait, go
        ...     transitions {
        ...       on wait -> stay
        ...       on go -> 0.25: x = 1 - x | else: stay
        ...     }
        ...     reward x
        ... ''')
        >>> round(prmdsl.policy_gain(model, "random"), 12)
        0.5
    """
    require_model(model)
    return _measured(model, policy, "gain")


def policy_value(model: Model, policy: PolicyLike) -> float:
    """Finds the exact expected return of a policy, from the start.

    Args:
        model: A model with a `terminal`, a `discount` or a `horizon`.
        policy: As for `policy_gain`. Under a horizon it may have a row for each step.

    Returns:
        The value. It is -inf if the policy may lose for ever, and NaN if its sum has no limit.

    Raises:
        PrmdslError: If the model is not episodic, or the policy does not fit it.

    Example:
        >>> model = prmdsl.loads('''
        ...     observations x: 0..1
        ...     actions wait, go
        ...     transitions {
        ...       on wait -> stay
        ...       on go -> 0.25: x = 1 - x | else: stay
        ...     }
        ...     terminal x == 1
        ...     reward -1
        ... ''')
        >>> prmdsl.policy_value(model, "random"), prmdsl.policy_value(model, [0, 0])
        (-8.0, -inf)
    """
    require_model(model)
    return _measured(model, policy, "value")


def resolve_any_policy(model: Model, policy: PolicyLike) -> Policy | Controller:
    if isinstance(policy, Controller):
        return checked_controller(model, policy)
    if isinstance(policy, str) and policy in ("optimal", "random"):
        return (
            solve(model).policy if policy == "optimal" else uniform_policy(model.product.available)
        )
    if isinstance(policy, str | os.PathLike):
        return load_policy(model, policy)
    return checked_policy(model, policy)


def resolve_hidden_policy(model: Model, policy: PolicyLike) -> Policy | Controller:
    """For an agent that does not see the machine's state."""
    if isinstance(policy, str) and policy == "optimal":
        return solve(model, hidden=True).policy
    resolved, is_random = (
        resolve_any_policy(model, policy),
        isinstance(policy, str) and policy == "random",
    )
    if not (isinstance(resolved, Controller) or is_random or len(model.machine.states) == 1):
        raise InputError(
            "this policy reads the machine's state, which is hidden; give a controller, as "
            "`solve --hidden --save-policy` writes"
        )
    return resolved


def fixed_policy(model: Model, policy: PolicyLike | None) -> Deterministic | None:
    """For the uses that need one action in each state. None stays None."""
    if isinstance(policy, str) and policy == "random":
        raise InputError("the policy must be `optimal` or a policy file here, not `random`")
    if policy is None:
        return None
    if isinstance(resolved := resolve_any_policy(model, policy), Controller):
        raise InputError(
            "this needs a policy that reads the machine's state, not a controller; "
            "`simulate` and `draw` take a controller"
        )
    return deterministic(resolved, "this")
