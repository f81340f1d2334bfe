"""Each method for totals, on bare matrices, against plain policy iteration."""

import itertools
from fractions import Fraction

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import spsolve

import prmdsl
from prmdsl.numerics import fewest_steps, precise
from prmdsl.numerics.choices import Choices
from prmdsl.numerics.end_components import end_components, surely_reaching
from prmdsl.numerics.precise import decimals, fixed_point, plateaus
from prmdsl.numerics.shortest_path import solve_shortest_path
from prmdsl.planning.precision import Estimate
from prmdsl.support.errors import ConvergenceError
from tests.support.models import load


def staged(rng, sizes, leaving):
    """Three choices in each state, which stay in its stage or go on to an earlier one."""
    first = np.repeat(np.cumsum([0, *sizes[:-1]]), sizes)
    owner = np.repeat(np.arange(len(first)), 3)
    first, size = first[owner], np.repeat(sizes, sizes)[owner]
    inside = (
        first[:, None]
        + (owner[:, None] - first[:, None] + rng.integers(-3, 4, (len(owner), 2))) % size[:, None]
    )
    targets = np.column_stack([inside, (first * rng.random(len(owner)) ** 0.01).astype(int)])
    leaves = leaving * (0.5 + rng.random(len(owner)))
    shares = np.column_stack(
        [rng.dirichlet([1, 1], len(owner)) * (1 - leaves[:, None]), leaves * (first > 0)]
    )
    matrix = sparse.csr_array((shares.ravel(), targets.ravel(), 3 * np.arange(len(owner) + 1)))
    matrix.sum_duplicates()
    return Choices.of(matrix, owner, leaves * (first == 0)), rng.normal(size=len(owner))


def plain_policy_iteration(choices, rewards):
    policy = choices.starts[:-1]
    while True:
        values = spsolve(choices.generator(policy).tocsc(), rewards[policy])
        gains = (
            rewards + choices.transitions @ values - choices.outflow * values[choices.owner]
        ).reshape(-1, 3)
        if gains.max() < 1e-11 * np.abs(values).max():
            return values
        policy = choices.starts[:-1] + gains.argmax(axis=1)


@pytest.mark.parametrize("leaving", [0.3, 1e-3])
@pytest.mark.parametrize(
    "sizes", [[1] * 1100, [2, 7, 1, 40] * 25, [300, 1, 500, 20, 260], [1200]], ids=["single", "dense", "blocks", "whole"]
)  # fmt: skip
def test_components_of_every_size(sizes, leaving):
    choices, rewards = staged(np.random.default_rng(len(sizes)), sizes, leaving)
    found, expected = (
        solve_shortest_path(choices, rewards),
        plain_policy_iteration(choices, rewards),
    )
    scale = np.abs(expected).max()
    assert found.values == pytest.approx(expected, abs=1e-9 * scale)
    assert found.error.max() < 1e-10 * scale
    assert not found.gaps[found.policy].any()
    assert found.gaps == pytest.approx(-(rewards + choices.drift(expected)), abs=1e-9 * scale)
    rough = solve_shortest_path(choices, -1 - rewards**2, rough=True).values
    assert rough == pytest.approx(plain_policy_iteration(choices, -1 - rewards**2), rel=1e-7)


@pytest.mark.parametrize("leaving", [0.3, 1e-3, 1e-9])
def test_the_bounds_hold_against_more_digits(leaving):
    choices, rewards = staged(np.random.default_rng(0), [1, 2, 5, 20] * 30 + [270], leaving)
    found = solve_shortest_path(choices, rewards)
    exact = decimals.solve_total(choices, rewards, found.policy, np.inf)
    assert (
        np.abs(found.values - exact.values) <= found.error + np.spacing(np.abs(exact.values))
    ).all()
    assert found.error.max() < 1e-9 * np.abs(exact.values).max()


def test_fixed_point_agrees_with_decimals_where_a_run_takes_1e40_steps():
    choices, rewards = staged(np.random.default_rng(0), [30, 30], 1e-40)
    first = choices.starts[:-1].astype(np.int64)
    ours = plateaus.solve_total(choices, rewards, first, 10**6)
    theirs = decimals.solve_total(choices, rewards, first, np.inf)
    assert ours.values == pytest.approx(theirs.values, rel=1e-14)
    assert (ours.policy == theirs.policy).all()


def test_fixed_point_sums_are_exact():
    rng, units = np.random.default_rng(0), fixed_point.units_between(1e10, 1e-90)
    terms = rng.normal(size=200) * 10.0 ** rng.integers(-60, 8, 200)
    numbers = np.zeros((2, len(units)))
    for term in terms:
        fixed_point.add(numbers, 0, term, units, 0)
    fixed_point.carry(numbers, units)
    assert sum(map(Fraction, numbers[0])) == sum(map(Fraction, terms))
    numbers[1] = numbers[0]
    fixed_point.add(numbers, 1, 3e-70, units, 0)
    assert fixed_point.difference(numbers, 1, 0) == 3e-70


def test_a_part_that_is_too_large_for_more_digits_is_named_as_the_cause(monkeypatch):
    monkeypatch.setattr(precise, "ALWAYS_STATES", 0)
    monkeypatch.setitem(precise._BUDGET, True, 10)
    found = solve_shortest_path(*staged(np.random.default_rng(0), [30], 1e-40))
    with pytest.raises(ConvergenceError, match="too large to solve with more digits"):
        Estimate.of("value", 0, -found.error[0], found.error[0], 1e-6, found.obstacle).checked()


def small_process(rng):
    states = rng.integers(2, 6)
    matrix = rng.random((2 * states, states)) < 0.3
    ending = (rng.random(2 * states) < 0.15) / 2
    return Choices.of(sparse.csr_array(matrix / (2 * states)), np.arange(2 * states) // 2, ending)


def test_end_components_and_sure_ends_against_trying_every_policy():
    for seed in range(150):
        choices = small_process(np.random.default_rng(seed))
        recurrent, sure = np.zeros(len(choices.owner), bool), np.zeros(choices.states, bool)
        for actions in itertools.product((0, 1), repeat=choices.states):
            policy = choices.starts[:-1] + actions
            leads = np.isfinite(csgraph.shortest_path(choices.transitions[policy]))
            may_end = leads @ (choices.ending[policy] > 0)
            recurrent[policy] |= ~may_end & (leads <= leads.T).all(axis=1)
            sure |= ~(leads @ ~may_end)
        assert (end_components(choices, choices.ending == 0)[1] == recurrent).all(), seed
        assert (choices.states_with(surely_reaching(choices, choices.ending > 0)) == sure).all(), (
            seed
        )


@pytest.mark.parametrize("states", [50, 30_000])
def test_strong_components_are_those_of_scipy_and_in_order(states):
    rng = np.random.default_rng(0)
    source = np.repeat(np.arange(states), 2)
    target = (source + rng.integers(-4, 3, len(source))).clip(0, states - 1)
    graph = sparse.csr_array((np.full(len(source), 0.4), (source, target)), (states, states))
    ours = Choices.of(graph, np.arange(states)).components
    count, theirs = csgraph.connected_components(graph, connection="strong")
    assert len(ours.starts) - 1 == count == len(set(zip(ours.number, theirs, strict=True)))
    assert (ours.number[target] <= ours.number[source]).all()
    assert (ours.number[ours.order] == np.repeat(np.arange(count), np.diff(ours.starts))).all()


def test_a_search_for_the_quickest_policy_that_breaks_down_is_not_believed(monkeypatch):
    def broken(choices, rewards, starts=None, rough=False):
        found = solve_shortest_path(choices, rewards)
        return found._replace(values=0 * found.values, obstacle="too large") if rough else found

    model = load("slow_policy")
    monkeypatch.setattr(fewest_steps, "solve_shortest_path", broken)
    assert prmdsl.solve(model).expected_steps == pytest.approx(119 / 3)


@pytest.mark.parametrize(("cost", "error"), [(0, 1e-13), (1, 1e-13), (0, 1e-58)])
def test_rounding_in_the_gaps_does_not_keep_a_run_from_ending(cost, error):
    """Getting lost at 3 is as good as the end, which is the only way on from 0 and from 4."""
    text = f"""
        observations x: 0..4
        actions end, stray, waste
        transitions {{
          x == 3 on any -> stay
          on end -> x = 2 if x != 0 else 1
          on stray -> x = 3
          on waste -> x = 4
        }}
        terminal x == 2
        reward -5 if waste and x != 3 else -{cost} if x == 0 else -1 if x == 4 else 0"""
    product = prmdsl.loads(text).product
    problem, rows = product.total_reward_problem
    exact, owner = problem.solve(), problem.choices.owner
    noise = np.where(exact.values, 1e-16, error / 100)[owner] * (product.actions_of(rows) == 0)
    noisy = exact._replace(gaps=exact.gaps + noise * (owner != 2), error=np.full(5, error))
    found = fewest_steps.quickest_policy(
        problem, noisy, product.start_distribution, product.terminal
    )
    assert (found.steps, found.low) == pytest.approx((2, -cost), abs=1e-12)
    assert product.actions_of(rows[found.policy])[4] == 0
