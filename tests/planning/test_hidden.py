"""`solve --hidden`, against searches over histories, closed forms and published values."""

import contextlib
import dataclasses
import json
import math
import random

import numpy as np
import pytest
from scipy import sparse, stats

import prmdsl
from prmdsl.model.signals import Signals, seen_world
from prmdsl.numerics.beliefs.interpolation import entropies, mixtures
from prmdsl.numerics.progress import DISPLAY
from prmdsl.planning.hidden import search, upper_bound
from tests.support.hidden_models import random_machine, random_model, random_tables
from tests.support.models import invoke, invoke_json, load, path_of


def stored(model, controller, folder):
    prmdsl.save_policy(model, controller, folder / "controller.json")
    return json.loads((folder / "controller.json").read_text())["controller"]


def test_the_value_is_that_of_a_search_over_all_histories(tmp_path):
    costly = 0
    for seed in range(40):
        tables, discount = random_tables(seed), (1, 0.7)[seed % 2]
        model = prmdsl.loads(tables.text(), horizon=4, discount=discount)
        found, best = prmdsl.solve(model, hidden=True), tables.best_value(4, discount)
        assert found.value == pytest.approx(best, abs=1e-12), seed
        assert found.value_bounds == pytest.approx((best, best), rel=1e-9, abs=1e-12)
        followed = tables.value_of_file(stored(model, found.policy, tmp_path), 4, discount)
        assert followed == pytest.approx(best, abs=1e-12), seed
        costly += best < found.observed_optimum - 1e-6
    assert costly >= 8


def test_a_controller_for_one_machine_has_its_exact_value_on_another(tmp_path):
    for seed in range(12):
        guess = random_tables(seed)
        machine = random_machine(random.Random(seed), len(guess.first_q), ["0", "1", "-1"])
        truth = dataclasses.replace(guess, machine=machine)
        model, other = (prmdsl.loads(x.text(), horizon=4) for x in (guess, truth))
        controller = prmdsl.solve(model, hidden=True).policy
        expected = truth.value_of_file(stored(model, controller, tmp_path), 4)
        for policy in (controller, tmp_path / "controller.json"):
            assert prmdsl.policy_value(other, policy) == pytest.approx(expected, abs=1e-12), seed


@pytest.mark.parametrize("objective", ["discount", "average", "total"])
def test_random_models_reach_the_gap_with_a_controller_that_earns_it(objective):
    for model in filter(None, (random_model(seed, objective) for seed in range(4, 12))):
        found = prmdsl.solve(model, hidden=True)
        measure = model.program.objective.measure
        earned, (low, high) = getattr(found, measure), getattr(found, f"{measure}_bounds")
        assert low <= earned <= high <= found.observed_optimum + 1e-9
        assert high - low <= 1e-3 * abs(earned) + 1e-11
        again = getattr(prmdsl, f"policy_{measure}")(model, found.policy)
        assert again == pytest.approx(earned, rel=1e-9, abs=1e-12)


def test_the_door_is_tried_three_times():
    found = prmdsl.solve(load("door"), hidden=True)
    assert found.gain == pytest.approx(0.13205287, abs=5e-9)
    assert found.controller_states == 4


def test_the_tiger_has_its_published_value():
    found = prmdsl.solve(prmdsl.load(path_of("tiger"), discount=0.75), hidden=True)
    assert found.value_bounds == pytest.approx((1.933439, 1.933439), abs=5e-7)
    assert (found.controller_states, found.observed_optimum) == (5, pytest.approx(40))


def test_a_deterministic_machine_loses_nothing():
    for name in ("two_rooms", "office/errand", "river_episodes", "frozen_lake"):
        model = load(name)
        seen, hidden = prmdsl.solve(model), prmdsl.solve(model, hidden=True)
        value = prmdsl.policy_value if seen.gain is None else prmdsl.policy_gain
        assert hidden.is_state_known
        assert value(model, hidden.policy) == pytest.approx(seen.gain or seen.value, rel=1e-9)
        assert hidden.expected_steps == seen.expected_steps


def guessing(first, second, noise="0"):
    """One look at a reward, and then a guess, which pays 10 if it is right."""
    return prmdsl.loads(f"""
        observations looked: bool
        actions look if not looked, heads if looked, tails if looked
        transitions {{ on any -> looked = true }}
        labels {{
          seen: look
          said: heads
        }}
        reward {noise}
        machine {{
          states coin: bool
          start coin = bernoulli(0.5)
          coin on seen -> stay reward {first}
          on seen -> stay reward {second}
          on any -> stay reward 10 if said == coin else 0
        }}
        horizon 2
    """)


@pytest.mark.parametrize(
    ("texts", "first", "second"),
    [
        (("normal(1, 1)", "normal(-1, 1)"), stats.norm(1), stats.norm(-1)),
        (("1", "-1", "normal(0, 2)"), stats.norm(1, 2), stats.norm(-1, 2)),
        (("uniform(0, 2)", "uniform(1, 4)"), stats.uniform(0, 2), stats.uniform(1, 3)),
        (("normal(0, 1)", "normal(0, 2)"), stats.norm(0, 1), stats.norm(0, 2)),
        (
            ("uniform(0, 1)", "uniform(1, 2)", "uniform(-0.5, 0.5)"),
            stats.triang(0.5, -0.5, 2),
            stats.triang(0.5, 0.5, 2),
        ),
        (("beta(2, 3)", "beta(0.5, 0.7)"), stats.beta(2, 3), stats.beta(0.5, 0.7)),
        (("1", "0", "uniform(-1, 1)"), stats.uniform(0, 2), stats.uniform(-1, 2)),
    ],
)
def test_the_bounds_hold_the_best_use_of_a_continuous_reward(texts, first, second):
    ends = np.linspace(-16, 16, 2**18 + 1)
    right = np.maximum(np.diff(first.cdf(ends)), np.diff(second.cdf(ends))).sum() / 2
    best = (first.mean() + second.mean()) / 2 + 10 * right
    low, high = prmdsl.solve(guessing(*texts), hidden=True, gap=0.01).value_bounds
    assert low - 1e-6 <= best <= high + 1e-6
    assert high - low <= 0.01 * low


def test_an_atom_is_told_from_a_continuous_reward():
    found = prmdsl.solve(guessing("0.5", "uniform(0, 1)"), hidden=True)
    assert found.value_bounds == pytest.approx((10.5, 10.5))


@pytest.mark.parametrize("p", [0.3, 0.02])
def test_a_try_that_silently_succeeds_is_checked_at_the_best_interval(p):
    model = prmdsl.loads(f"""
        observations hall
        actions try, check
        transitions {{ on any -> stay }}
        labels {{ tried: try }}
        reward -1
        machine {{
          states no, yes, done
          terminal done
          no on tried -> {p}: yes | else: stay
          yes on not tried -> done
        }}
    """)
    best = -min((k + 1) / (1 - (1 - p) ** k) for k in range(1, 100))
    found = prmdsl.solve(model, hidden=True, gap=0)
    assert (found.value, found.expected_steps) == pytest.approx((best, -best))


def test_a_controller_starts_again_rather_than_wait_for_ever(monkeypatch):
    model = prmdsl.loads("""
        observations hall
        actions load, aim, fire
        transitions { on any -> stay }
        labels {
          loaded: load
          aimed: aim
          fired: fire
        }
        reward -1
        machine {
          states stage: 0..3
          terminal stage == 3
          stage == 0 on loaded -> 0.6: stage = 1 | else: stay
          stage == 1 on aimed -> 0.6: stage = 2 | else: stay
          stage == 2 on fired -> 0.05: stage = 3 | else: stay
        }
    """)
    signals = Signals(model.world, model.machine)
    inputs, machine = signals.process(signals.alphabet())
    monkeypatch.setattr(search.Search, "_search_points", lambda *_: False)

    def after_one_round():
        world = seen_world(model.world, inputs)
        (found := search.Search(world, machine, model.program.objective, most_work=0)).run(0)
        return found.low

    # A round of three steps succeeds with 0.05 once both stages are passed, and not before.
    assert -3 * (20 + 2 / 0.6) < after_one_round() < -3 * 19
    monkeypatch.setattr(search, "_MOST_REPAIRS", 0)
    assert after_one_round() == -math.inf


def test_a_total_that_needs_the_state_to_end_is_refused():
    model = prmdsl.loads("""
        observations hall
        actions first, second
        transitions { on any -> stay }
        labels { one: first }
        reward -1
        machine {
          states key: 0..3
          start key = randint(0, 1)
          terminal key == 2
          key < 2 on any -> key = 2 if one == (key == 0) else 3
        }
    """)
    assert prmdsl.solve(model).value == -1
    with pytest.raises(prmdsl.PrmdslError, match="cannot be sure to end an episode"):
        prmdsl.solve(model, hidden=True)


def test_at_the_cap_it_gives_the_bounds_so_far(monkeypatch):
    best, shown = prmdsl.solve(load("door"), hidden=True).gain, []
    monkeypatch.setattr(search, "MOST_TRANSITIONS", 30)
    monkeypatch.setattr(search, "_MOST_LISTED_TRANSITIONS", 0)
    monkeypatch.setattr(upper_bound, "MOST_BELIEFS", 3)
    token = DISPLAY.set(lambda: contextlib.nullcontext(shown.append))
    with pytest.warns(UserWarning, match="only proven to be at most .* cap on memory"):
        found = prmdsl.solve(load("door"), hidden=True)
    DISPLAY.reset(token)
    assert found.gain_bounds[0] < best < found.gain_bounds[1] / 1.001
    assert found.gain == pytest.approx(prmdsl.policy_gain(load("door"), found.policy))
    assert shown[-1].gap >= (found.gain_bounds[1] - found.gain) * (1 - 1e-6)


def test_a_mixture_has_the_belief_for_its_mean():
    rng = np.random.default_rng(0)
    table = rng.dirichlet(np.full(5, 0.1), 60) * (rng.random((60, 5)) < 0.8) + 1e-20 * np.eye(60, 5)
    table = np.vstack([np.eye(5), table[table.any(axis=1)]])
    table /= table.sum(axis=1, keepdims=True)
    points = sparse.csr_array(table[:40])
    weights = mixtures(sparse.csr_array(table[40:]), points, entropies(points))
    assert weights.min() >= 0
    assert (weights[:, 5:].sum(axis=1) > 0.1).any()
    np.testing.assert_allclose(weights @ table[:40], table[40:], rtol=1e-10, atol=0)


def test_the_command_gives_the_keys_of_the_interface():
    found = invoke_json("solve", path_of("gold_mine"), "--hidden", "--gap", 0.01)
    assert found["value_bounds"] == pytest.approx([0.6857407076] * 2)
    assert found["observed_optimum"] == pytest.approx(0.7615100482)
    assert (found["controller_states"], found["gain"]) == (3, None)


@pytest.mark.parametrize(
    ("arguments", "advice"),
    [
        ("solve --gap 0.1", "--gap goes with --hidden"),
        ("solve --hidden --gap nan", "such as 1e-3"),
        ("check --hidden", "`solve --hidden`"),
        ("analyze --hidden", "`solve --hidden`"),
        ("verify --hidden true", "`export --prism --hidden`"),
        ("export --drn --hidden", "goes with --prism"),
        ("export --prism --hidden --policy optimal", "`simulate --hidden --policy`"),
        ("export --prism --hidden --open p", "use --set"),
    ],
)
def test_where_it_does_not_apply_there_is_advice(arguments, advice):
    command, *rest = arguments.split()
    assert advice in invoke(command, path_of("door"), *rest, code=2).stderr


@pytest.mark.parametrize("gap", [-1, math.inf, True, "wide"])
def test_a_bad_gap_is_refused(gap):
    with pytest.raises(prmdsl.PrmdslError, match="the gap must be"):
        prmdsl.solve(load("door"), hidden=True, gap=gap)
