"""Runs a given policy, and reports what it earned."""

import contextlib
import dataclasses
import os
import warnings
from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np
from scipy import sparse

from prmdsl.compiler.transition_tables import Product, ProductTransitions, product_transitions
from prmdsl.model.controller import Controller
from prmdsl.model.model import Model, require_model
from prmdsl.model.policies import is_stochastic, uniform_policy
from prmdsl.model.step_policy import StepPolicy
from prmdsl.planning.chains import under
from prmdsl.planning.hidden.best_controller import HiddenSolution
from prmdsl.planning.solution import Solution
from prmdsl.planning.solving import (
    PolicyLike,
    evaluate_controller,
    evaluate_policy,
    resolve_any_policy,
    resolve_hidden_policy,
    slow_policy_warning,
    solve,
    solve_for_runs,
)
from prmdsl.simulation.controller_walker import ControllerWalker
from prmdsl.simulation.episode_walker import EpisodeWalker
from prmdsl.simulation.episodes import EpisodeSplitter, cut_matters
from prmdsl.simulation.simulation_result import EpisodeStatistics, Simulation
from prmdsl.simulation.starts import EmptyEpisodes, without_terminal_starts
from prmdsl.simulation.trace import Step, TraceWriter, named_steps
from prmdsl.simulation.walker import Walker
from prmdsl.support.arrays import Floats, Ints
from prmdsl.support.errors import InputError, checked_seed, whole_number
from prmdsl.support.files import PathLike, check_writable, require_other_input, writing

_FIRST_STEPS = 10


def _checked_epsilon(epsilon: object) -> float:
    if isinstance(epsilon, bool) or not isinstance(epsilon, Real) or not 0 <= float(epsilon) <= 1:
        raise InputError(f"epsilon must be a probability from 0 to 1, not {epsilon!r}")
    return float(epsilon)


def _with_random_actions(product: Product, epsilon: float) -> Product:
    """The product in which, with probability epsilon, a random action replaces the chosen one."""
    chain, rewards = under(product, uniform_policy(product.available))
    state = np.arange(len(rewards)).repeat(product.rewards.shape[1])
    return dataclasses.replace(
        product,
        transitions=sparse.csr_array((1 - epsilon) * product.transitions + epsilon * chain[state]),
        rewards=(1 - epsilon) * product.rewards + epsilon * rewards[:, None],
    )


def _exploring(product: Product, policy: Any, epsilon: float) -> Floats:
    """The epsilon-greedy form of a policy that does not depend on the step."""
    if not is_stochastic(policy):
        policy = np.arange(product.rewards.shape[1]) == policy[:, None]
    return np.asarray((1 - epsilon) * policy + epsilon * uniform_policy(product.available))


def _start(
    model: Model,
    transitions: ProductTransitions,
    policy: Any,
    epsilon: float,
    length: int | None,
    rngs: list[np.random.Generator],
) -> tuple[Callable[[int], tuple[Ints, Floats]], float]:
    """A simulator that follows the policy, and the exact gain or value of what it does.

    The simulator gives the transition and the reward of each step, for at most so many steps.
    """
    objective, product, (rng, reward_rng) = model.program.objective, model.product, rngs
    if isinstance(policy, Controller):
        exact = evaluate_controller(model.world, model.machine, objective, policy, epsilon)
        return ControllerWalker(model, transitions, length, policy, epsilon, rngs).walk, exact
    if epsilon and not isinstance(policy, StepPolicy):
        policy, epsilon = _exploring(product, policy, epsilon), 0.0
    evaluated = _with_random_actions(product, epsilon) if epsilon else product
    exact = evaluate_policy(evaluated, objective, policy)
    stochastic, product = (
        policy if is_stochastic(policy) else None,
        without_terminal_starts(product),
    )
    walker = (
        Walker(transitions, product, rng, stochastic_policy=stochastic)
        if length is None
        else EpisodeWalker(transitions, product, length, rng, None, stochastic, epsilon)
    )
    if stochastic is None:
        walker.follow(policy)

    def walk(steps: int) -> tuple[Ints, Floats]:
        taken = walker.trace(steps)
        return taken, transitions.rewards.take(taken).draw_totals(np.ones_like(taken), reward_rng)

    return walk, exact


def _check_trace(model: Model, policy: PolicyLike, trace: PathLike) -> None:
    model.require_other_file(trace)
    if isinstance(policy, str | os.PathLike):
        require_other_input(trace, policy)
    check_writable(trace)


def _warn_of_cuts(
    model: Model, cut: int, length: int, optimal: Solution | HiddenSolution | None
) -> None:
    if cut and cut_matters(model.discount, length):
        episodes = "1 episode was" if cut == 1 else f"{cut:,} episodes were"
        advice = optimal and slow_policy_warning(optimal, length)
        warnings.warn(
            f"{episodes} cut after {length:,} steps, so the mean return lacks what would have been "
            f"earned later; {advice or 'raise the episode limit'}",
            stacklevel=3,
        )


def simulate(
    model: Model,
    policy: PolicyLike = "optimal",
    steps: int = 100_000,
    seed: int = 0,
    *,
    trace: PathLike | None = None,
    progress: Callable[[int], None] = lambda _: None,
    episode_limit: int | None = None,
    epsilon: float = 0.0,
    hidden: bool = False,
) -> Simulation:
    """Runs a policy on a model, and reports its rewards beside its exact gain or value.

    Args:
        model: The model to simulate.
        policy: `"optimal"`, `"random"`, the path of a policy file, an action for each product
            state, the probabilities of the actions with shape (S, A), or a controller.
        steps: The number of steps to take, over all episodes.
        seed: The seed of all randomness.
        trace: The path of a CSV file to write every step to.
        progress: Called now and then with the number of steps taken since the last call.
        episode_limit: For a return with no horizon, the steps after which an episode is cut.
            The default is 1,000.
        epsilon: The probability with which a step takes a random available action instead. The
            exact gain or value is then that of this mixture.
        hidden: Whether the agent does not see the machine's state. `"optimal"` is then the
            controller of `solve(model, hidden=True)`, and a policy that reads the state is refused.

    Returns:
        The figures of the run, and its first ten steps.

    Raises:
        PrmdslError: If an argument is wrong, or the trace cannot be written.

    Example:
        >>> model = prmdsl.loads('''
        ...     observations x: 0..1
        ...     actions flip, rest
        ...     transitions {
        ...       on flip -> x = 1 - x
        ...       on rest -> stay
        ...     }
        ...     reward x
        ... ''')
        >>> result = prmdsl.simulate(model, steps=100)
        >>> result.total_reward, result.policy_gain
        (99.0, 1.0)
    """
    require_model(model)
    steps, epsilon = whole_number("steps", steps, 1), _checked_epsilon(epsilon)
    transition_rng, reward_rng, start_rng = np.random.default_rng(checked_seed(seed)).spawn(3)
    if trace is not None:
        _check_trace(model, policy, trace)
    model.require_steps()
    objective, product = model.program.objective, model.product
    length = objective.episode_length(episode_limit)
    optimal: Solution | HiddenSolution | None = None
    if isinstance(policy, str) and policy == "optimal":
        optimal = solve(model, hidden=True) if hidden else solve_for_runs(model)
    resolve = resolve_hidden_policy if hidden else resolve_any_policy
    actions = optimal.policy if optimal else resolve(model, policy)
    transitions = product_transitions(model.world, model.machine, product)
    walk, exact = _start(model, transitions, actions, epsilon, length, [transition_rng, reward_rng])
    splitter = EpisodeSplitter(transitions, product, model.discount, length) if length else None
    done, total, statistics = 0, 0.0, EpisodeStatistics(model)
    first_steps: tuple[Step, ...] = ()
    with contextlib.nullcontext() if trace is None else writing(trace) as file:
        writer = TraceWriter(file, model, transitions) if file else None
        while done < steps:
            (taken, rewards), episode = walk(steps - done), None
            if not done:
                shown = taken[:_FIRST_STEPS], rewards[:_FIRST_STEPS]
                first_steps = tuple(named_steps(model, transitions, *shown, 1))
            if splitter:
                times, finished = splitter.add(taken, rewards)
                episode = statistics.count + (times == 0).cumsum() + (times[0] > 0)
                statistics.add(finished)
            if writer:
                writer.add(taken, rewards, episode)
            done += len(taken)
            total += float(rewards.sum())
            progress(len(taken))
    if length is None:
        return Simulation(steps, total, total / steps, first_steps, policy_gain=exact)
    empty = EmptyEpisodes(product, start_rng)
    if count := empty.before(statistics.count):
        statistics.add_empty(*empty.by_state(count))
    figures = statistics.figures()
    _warn_of_cuts(model, figures["endings"].get(EpisodeStatistics.CUT, 0), length, optimal)
    return Simulation(steps, total, total / steps, first_steps, policy_value=exact, **figures)
