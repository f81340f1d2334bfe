"""The methods of `solve --hidden` that build no product, against products and closed forms."""

import dataclasses
import math

import numpy as np
import pytest

import prmdsl
from prmdsl.experiments.cuts import credited_return
from prmdsl.model.controller import Controller, stationary
from prmdsl.model.signals import Signals, process_for, seen_world
from prmdsl.numerics.beliefs.process import Memory, join
from prmdsl.planning.hidden import earnings, growth, search
from prmdsl.planning.hidden.controlled import as_product, controlled
from prmdsl.planning.hidden.graph_search import GraphSearch
from prmdsl.planning.hidden.observed import Observed
from prmdsl.planning.hidden.upper_bound import UpperBound
from prmdsl.planning.methods import evaluate, solve_model, solve_product
from tests.support.hidden_models import random_tables
from tests.support.models import path_of


@pytest.fixture
def no_products(monkeypatch):
    monkeypatch.setattr(search, "_MOST_LISTED_TRANSITIONS", 0)
    monkeypatch.setattr(earnings, "_FEW_TRANSITIONS", 0)
    monkeypatch.setattr(earnings, "_SPARSE", 10**12)


def on_a_floor(slip, *lines):
    """Two pick-ups that silently work half the time, and a home."""
    return f"""
        observations {{
          x: 0..16
          y: 0..16
        }}
        actions left, right, up, down
        transitions {{
          on left -> {slip}: y = max(y - 1, 0) | else: x = max(x - 1, 0)
          on right -> {slip}: y = min(y + 1, 16) | else: x = min(x + 1, 16)
          on up -> {slip}: x = min(x + 1, 16) | else: y = max(y - 1, 0)
          on down -> {slip}: x = max(x - 1, 0) | else: y = min(y + 1, 16)
        }}
        labels {{
          a: next(x) == 16 and next(y) == 4
          b: x == 16 and y == 16
          home: next(x) == 0 and next(y) == 16
        }}
        machine {{
          states stage: 0..4
          stage % 2 == 0 and stage < 4 on a -> 0.5: stage = stage + 1 | else: stay
          stage < 2 on b -> 0.5: stage = stage + 2 | else: stay
    """ + "\n".join(lines)


def test_pick_ups_in_a_large_world_are_each_tried_the_best_number_of_times():
    ending = "terminal stage == 4", "on home -> stage = 4 reward 100 if stage == 3 else 0"
    found = prmdsl.solve(prmdsl.loads(on_a_floor(0, *ending, "}", "reward -0.1")), hidden=True)
    # The tour takes 48 steps with one try at each, and each further try takes one more.
    tries = [(m, n) for m in range(1, 20) for n in range(1, 20)]
    best = max(100 * (1 - 0.5**m) * (1 - 0.5**n) - 0.1 * (46 + m + n) for m, n in tries)
    assert found.value == pytest.approx(best, rel=1e-4)
    assert found.value_bounds[0] <= best <= found.value_bounds[1]


@pytest.mark.parametrize(
    "lines",
    [
        ("stage == 3 on home -> stage = 0 reward 1", "}"),
        ("stage == 3 on home -> stage = 0 reward 1", "}", "reward -0.0002 * y", "discount 0.995"),
        ("terminal stage == 4", "stage == 3 on home -> stage = 4", "}", "reward -1 - x / 16"),
        ("stage == 3 on home -> stage = 0 reward 1", "}", "horizon 90"),
    ],
)
def test_sweeps_bound_the_product_that_they_do_not_build(lines):
    model = prmdsl.loads(on_a_floor(0.1, *lines))
    signals, objective = Signals(model.world, model.machine), model.program.objective
    inputs, machine = signals.process(signals.alphabet())
    world = seen_world(model.world, inputs)
    upper = UpperBound(world, machine, objective, Observed(model.product, *solve_model(model)))
    for _ in range(3):
        assert upper.refine(-math.inf)
    upper.solver.prove(0.002 * abs(upper.estimate))
    built = solve_product(as_product(join(world, upper.grid.machine())), objective)[1].value
    assert built <= upper.solver.high <= built + 0.02 * abs(built)


def test_a_point_based_search_keeps_the_bounds_under_a_horizon(monkeypatch):
    model = prmdsl.load(path_of("warehouse"), {"K": 2}, horizon=60)
    listed = prmdsl.solve(model, hidden=True).value
    monkeypatch.setattr(search, "_MOST_LISTED_TRANSITIONS", 0)
    low, high = prmdsl.solve(model, hidden=True).value_bounds
    assert low <= listed <= high <= 1.001 * low


def test_under_a_horizon_the_bounds_hold_the_best_of_all_histories(no_products):
    for seed in range(10):
        tables, discount = random_tables(seed), (1, 0.7)[seed % 2]
        model = prmdsl.loads(tables.text(), horizon=4, discount=discount)
        found, best = prmdsl.solve(model, hidden=True), tables.best_value(4, discount)
        assert found.value_bounds[0] - 1e-12 <= best <= found.value_bounds[1] + 1e-12, seed
        assert found.value == pytest.approx(best, rel=1e-3, abs=1e-12), seed


def on_a_ring(*lines):
    """It may start anywhere, also where it ends. Resting goes nowhere."""
    return prmdsl.loads(
        """
        observations x: 0..23
        start x = randint(0, 23)
        actions back, ahead, rest if x % 8 == 1
        transitions {
          on back -> 0.8: x = (x + 23) % 24 | else: stay
          on ahead -> 0.7: x = (x + 1) % 24 | 0.1: x = (x + 2) % 24 | else: stay
          on rest -> stay
        }
        labels {
          a: next(x) == 4
          b: next(x) == 15 or x == 20 and ahead
        }
        machine {
          states q: 0..3
          start q = categorical([0.5, 0.2, 0.2, 0.1])
          q < 2 on a -> 0.6: q = q + 1 reward bernoulli(0.3) | else: q = 0
          q > 0 on b -> 0.3: q = 3 reward 2 | 0.3: q = 0 | else: stay reward -1
        """
        + "\n".join(lines)
    )


@pytest.mark.parametrize(
    "lines",
    [
        ("}", "reward x / 100"),
        ("terminal q == 3", "}", "terminal x == 10", "reward -0.1", "discount 0.97"),
        ("terminal q == 3", "}", "terminal x == 10", "reward 0 if rest else -2"),
        ("terminal q == 3", "}", "terminal x == 10", "reward -0.1", "horizon 30"),
        ("q == 2 on any -> 0.1: q = 1 reward 1 | else: stay", "}", "horizon 30"),
    ],
)
def test_any_controller_earns_what_it_does_on_the_whole_product(lines, monkeypatch):
    model, rng = on_a_ring(*lines), np.random.default_rng(0)
    like, objective = prmdsl.solve(model, hidden=True, gap=10).policy, model.program.objective
    world, machine = process_for(model.world, model.machine, like.alphabet)
    monkeypatch.setattr(earnings, "small_product", lambda *_: None)
    monkeypatch.setattr(earnings, "controlled", None)
    for number in range(8):
        following = rng.integers(3, size=(3, machine.signals))
        following[:, machine.signals_of(machine.quiet_inputs)] = np.arange(3)[:, None]
        actions = np.tile(rng.integers(2, size=(3, 1)), 24)
        actions[:, 17] = np.where(rng.random(3) < 0.3, 2, actions[:, 17])
        observation = model.world.states[:, 0]
        controller = dataclasses.replace(
            like,
            memory=Memory(following, 1),
            pairs=np.arange(72),
            policy=stationary(actions[:, observation].ravel()),
        )
        seen = world.with_random_actions(0.2) if number % 2 else world
        run = controlled(seen, machine, controller)
        expected = evaluate(run.product, objective, run.policy)
        found = earnings.value_of(seen, machine, controller, objective)
        assert found == pytest.approx(expected, rel=1e-10, abs=1e-13), number


def searched(*rules):
    """A search after one round, its grid, and what the search's controllers earn."""
    model = prmdsl.loads(on_a_floor(0.1, "stage == 3 on home -> stage = 0 reward 1", *rules, "}"))
    alphabet, objective = Signals(model.world, model.machine).alphabet(), model.program.objective
    world, machine = process_for(model.world, model.machine, alphabet)
    upper = UpperBound(world, machine, objective, Observed(model.product, *solve_model(model)))
    for _ in range(5):
        upper.refine(-math.inf)
    (lower := GraphSearch(world, machine, objective, upper.avoided_states)).improve(upper, 0.01)

    def earned():
        policy, memory = lower.controller(lower.value)
        pairs = np.arange(policy.shape[1])
        controller = Controller(alphabet, memory, pairs, policy, np.zeros(17 * 17, int), 0)
        return earnings.value_of(world, machine, controller, objective)

    return lower, upper, earned


def test_a_machine_that_moves_on_the_way_is_valued_rightly():
    lower, upper, earned = searched("stage > 0 on any -> 0.01: stage = 0 | else: stay")
    assert 0.8 * upper.estimate < earned() == pytest.approx(lower.value, rel=1e-4)


def test_a_trap_behind_a_rare_link_is_repaired():
    lower, upper, earned = searched()
    on, graph, before = lower._on, lower._best, earned()
    flows, signals = graph.arrivals.sum(axis=1), on.options.machine.signals
    waiting = on.options.nodes(0 * graph.nodes.policy[:1])
    graph = growth._with_nodes(on, graph, waiting, np.full(signals, graph.size))
    links = graph.links.copy()
    # The rarest link that a run takes again and again.
    links[np.where(flows > 2, flows, np.inf).argmin()] = graph.size - 1
    lower._best = on.graph(graph._replace(links=links))
    assert earned() == 0
    assert lower.repair(upper)
    assert earned() == pytest.approx(before, rel=1e-3)


def test_a_cut_run_gets_its_last_values():
    model = on_a_ring("terminal q == 3", "}", "terminal x == 10", "reward -0.1", "discount 0.97")
    controller = prmdsl.solve(model, hidden=True, gap=0.1).policy
    process = process_for(model.world, model.machine, controller.alphabet)
    run, last = controlled(*process, controller), np.random.default_rng(0).random((4, 24))
    credit = last[run.joint.machine_state, run.joint.observation] * ~run.product.terminal
    expected = credited_return(run.product, run.policy, 7, credit * 0.97**7, 0.97)
    assert earnings.return_of_steps(*process, controller, 7, 0.97, last) == pytest.approx(expected)


def test_a_try_is_repeated_often_enough_before_a_long_slow_walk():
    model = prmdsl.loads("""
        observations x: 0..1499
        actions back, ahead, work
        transitions {
          on back -> 0.5: x = max(x - 1, 0) | else: stay
          on ahead -> 0.5: x = min(x + 1, 1499) | else: stay
          on work -> stay
        }
        labels {
          load: x == 0 and work
          unload: x == 1499 and work
        }
        reward -1
        machine {
          states empty, loaded, done
          terminal done
          empty on load -> 0.3: loaded | else: stay
          loaded on unload -> done
        }
    """)
    # Each way takes 2,998 steps on average, and the last round has no way back.
    best = max(2998 - (k + 1 + 2 * 2998) / (1 - 0.7**k) for k in range(1, 60))
    found = prmdsl.solve(model, hidden=True)
    assert found.value == pytest.approx(best, rel=1e-3)
    assert found.value_bounds[0] <= best <= found.value_bounds[1]


@pytest.mark.parametrize("success", [0.5, 0.001])
def test_with_free_steps_a_task_that_keeps_slipping_back_is_done_in_the_end(success):
    model = prmdsl.loads(f"""
        observations x: 0..299
        actions back, ahead, work
        transitions {{
          on back -> x = max(x - 1, 0)
          on ahead -> x = min(x + 1, 299)
          on work -> stay
        }}
        labels {{
          a: x == 0 and work
          b: x == 299 and work
        }}
        machine {{
          states q: 0..3
          terminal q == 3
          q == 0 on a -> 0.9: q = 1 | else: stay
          q == 1 on b -> 0.9: q = 2 | else: stay
          q == 2 on a -> {success}: q = 3 reward 1 | else: stay
          q > 0 on not a and not b -> 0.01: q = q - 1 | else: stay
        }}
    """)
    found = prmdsl.solve(model, hidden=True)
    assert found.value == pytest.approx(1, rel=1e-3)


def on_a_slippery_floor(*rules, slip=0.01):
    """A trap lies beside the straight way between two places, at which a try may fail."""
    return prmdsl.loads(f"""
        observations {{
          x: 0..8
          y: 0..4
        }}
        actions left, right, up, down
        transitions {{
          on left -> {slip}: y = max(y - 1, 0) | else: x = max(x - 1, 0)
          on right -> {slip}: y = max(y - 1, 0) | else: x = min(x + 1, 8)
          on up -> y = max(y - 1, 0)
          on down -> y = min(y + 1, 4)
        }}
        labels {{
          a: next(x) == 0 and next(y) == 1
          home: next(x) == 8 and next(y) == 1
          trap: next(x) == 4 and next(y) == 0
        }}
        machine {{
          states empty, loaded, broken
          empty on a -> 0.9: loaded | else: stay
          loaded on home -> empty reward 1
          {chr(10).join(rules)}
        }}
    """)


def test_a_gain_takes_no_risk_of_a_dead_end(no_products):
    """Only a robot that failed to load can break, and that only once in a million times."""
    model = on_a_slippery_floor("empty on trap -> 1e-6: broken | else: stay")
    found = prmdsl.solve(model, hidden=True)
    always = prmdsl.solve(on_a_slippery_floor("on trap -> broken"), hidden=True)
    assert found.gain == pytest.approx(always.gain, rel=2e-3)
    assert found.gain > 0.04


@pytest.mark.parametrize("slip", [0, 0.01])
def test_a_dead_end_that_no_controller_avoids_is_named(no_products, slip):
    model = on_a_slippery_floor("empty on home -> broken", slip=slip)
    with pytest.warns(UserWarning, match="earns 0,.* dead end.* `discount`"):
        prmdsl.solve(model, hidden=True)
