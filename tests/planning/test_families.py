"""`solve` on families of ordinary models, against policy iteration in exact numbers."""

import json
from decimal import Decimal
from fractions import Fraction

import gymnasium
import numpy as np
import pytest
from gymnasium.envs.toy_text.frozen_lake import generate_random_map

import prmdsl
from prmdsl.gym import from_env
from prmdsl.numerics import choices
from prmdsl.numerics.precise import vanishing_discount
from prmdsl.planning.precision import supported_digits
from prmdsl.planning.solving import solve_for_runs
from tests.support import families
from tests.support.exact import exact_value
from tests.support.models import invoke, load, path_of

# What the oracle's discount may take away.
DUST = 1e-55


def assert_exact(model, digits, number):
    solution = prmdsl.solve(model)
    low, high = solution.gain_bounds or solution.value_bounds
    best, earned = (exact_value(model, p, digits, number) for p in (None, solution.policy))
    assert low - DUST <= earned <= best + DUST <= high + 2 * DUST
    assert high - low <= 1e-10 * abs(best) + DUST
    return solution


@pytest.mark.parametrize("episodic", [True, False], ids=["total", "gain"])
def test_stiff_models_against_exact_fractions(episodic):
    for seed in range(20):
        assert_exact(prmdsl.loads(families.stiff_model(seed, 8, episodic)), 120, Fraction)


@pytest.mark.parametrize("episodic", [True, False], ids=["total", "gain"])
def test_drifting_chains(episodic):
    for seed in range(25):
        assert_exact(prmdsl.loads(families.drifting_chain(seed, 30, episodic)), 300, Decimal)


@pytest.mark.parametrize("task", families.GRID_TASKS)
def test_small_grids(task):
    for seed in range(4):
        assert_exact(prmdsl.loads(families.random_grid(seed, range(8, 11), task)), 100, Decimal)


@pytest.mark.parametrize("family", [families.stiff_model, families.drifting_chain])
def test_no_model_of_up_to_200_states_is_refused(family):
    for seed in range(16):
        solution = prmdsl.solve(prmdsl.loads(family(seed, 200, episodic=seed % 2)))
        low, high = solution.gain_bounds or solution.value_bounds
        assert high - low <= 1e-10 * abs(high) + DUST


@pytest.mark.parametrize("task", ["reach", "absorb", "repeat"])
def test_large_grids(task):
    for seed in range(5):
        model = prmdsl.loads(families.random_grid(seed, range(30, 50), task))
        solution = prmdsl.solve(model)
        low, high = solution.gain_bounds or solution.value_bounds
        earned = (prmdsl.policy_value if task == "reach" else prmdsl.policy_gain)(
            model, solution.policy
        )
        assert high - low <= 1e-10
        # The evaluation stops at a residual of 1e-13 times a step's reward, which adds up.
        assert low - 1e-12 <= earned <= high + 1e-12


def test_a_lake_of_gymnasium():
    lake = gymnasium.make("FrozenLake-v1", desc=generate_random_map(20, 0.9, seed=2))
    assert prmdsl.solve(from_env(lake)).value == pytest.approx(0.99993382, abs=5e-9)


@pytest.mark.parametrize(
    ("name", "params", "optimum"),
    [
        ("grid12", {}, 0.9472878919),
        ("ladders", {}, 0.25),
        ("ladders", {"N": 900}, 0.25),
        ("stiff_gain", {}, 0.4949750012625625),
        ("walk", {}, 1),
        ("walk", {"N": 5000}, 1),
    ],
)
def test_models_on_which_a_policy_can_wander(name, params, optimum):
    solution = prmdsl.solve(load(name, **params))
    assert (solution.value or solution.gain) == pytest.approx(optimum, abs=5e-11)


def test_a_long_ruin_with_a_choice_of_drift():
    text = (
        path_of("walk")
        .read_text()
        .replace("terminal x == N", "start x = 1\nterminal x == N or x == 0")
    )
    solution = prmdsl.solve(prmdsl.loads(text, {"N": 3000}))
    assert solution.value == pytest.approx(8 / 9, abs=1e-11)
    assert solution.expected_steps == pytest.approx((3000 * 8 / 9 - 1) / 0.8)


@pytest.mark.parametrize(("name", "steps"), [("slow_policy", 119 / 3), ("slow_lake", 117.418)])
def test_the_policy_ends_soon(name, steps):
    model = load(name)
    assert prmdsl.solve(model).expected_steps == pytest.approx(steps, rel=1e-5)
    assert prmdsl.simulate(model, steps=20_000).mean_return == 1


def test_no_policy_that_earns_the_lower_bound_is_much_quicker():
    """With a price on each step, the best total bounds the steps of every such policy."""
    for seed in range(4, 16):
        model = prmdsl.loads(families.random_grid(seed, range(8, 11)))
        solution, price = prmdsl.solve(model), Decimal(1) / 10**40
        earned, priced = (
            exact_value(model, solution.policy, 100, Decimal, c, str) for c in (0, price)
        )
        steps = float((Fraction(earned) - Fraction(priced)) / Fraction(price))
        assert solution.expected_steps == pytest.approx(steps, rel=1e-6)
        if solution.value:
            low = Fraction(solution.value_bounds[0])
            best = (
                (price, exact_value(model, None, 100, Decimal, price, str))
                for price in (Decimal(solution.value) / 10**k for k in range(11, 17))
            )
            assert any(steps <= 1.5 * (low - Fraction(v)) / Fraction(price) for price, v in best)


def test_a_policy_that_is_slower_than_the_limit_is_pointed_out():
    result = invoke("solve", path_of("grid12"), "--json")
    assert json.loads(result.stdout)["expected_steps"] > 1000
    assert "--episode-limit" in result.stderr
    with pytest.warns(UserWarning, match="cut an episode after 1,000"):
        solve_for_runs(load("grid12"), 1000)
    solve_for_runs(load("grid12"), 10**6)


IDLE = "observations x: 0..2\nactions wait, go\ntransitions {\non wait -> stay\non go -> x = x + 1\n}\nterminal x == 2\n"


def test_idling_for_ever_is_pointed_out(tmp_path):
    (path := tmp_path / "idle.prm").write_text(IDLE + "reward -1 if go else 0")
    assert prmdsl.solve(prmdsl.load(path)).expected_steps == np.inf
    assert "may never reach a `terminal`" in invoke("solve", path).stderr
    assert prmdsl.solve(prmdsl.loads(IDLE + "reward 0 * x")).expected_steps == 2
    assert prmdsl.solve(prmdsl.loads(IDLE + "reward -1", discount=0.5)).expected_steps is None


OBJECTIVES = {
    "discounted": ("", {"discount": 0.99}),
    "horizon": ("", {"horizon": 100}),
    "total": ("terminal x == N and y == N", {}),
    "gain": ("", {}),
}


@pytest.mark.parametrize("size", [4, 35])
@pytest.mark.parametrize("objective", OBJECTIVES)
def test_a_penalty_that_can_be_avoided_costs_no_precision(objective, size):
    ending, settings = OBJECTIVES[objective]
    text = f"""
        param N = {size}
        param penalty = 1.0
        observations {{
          x: 0..N
          y: 0..N
        }}
        actions right, down, back
        transitions {{
          x == N and y == N on any -> x = 0, y = 0
          on right -> 0.7: x = min(x + 1, N) | else: x = max(x - 1, 0)
          on down -> 0.9: y = min(y + 1, N) | else: stay
          on back -> y = max(y - 1, 0)
        }}
        reward -penalty if x == 1 and y == 1 else -penalty * penalty if x == 3 and y == 2 else 0
        reward 3 if next(x == N and y == N) else -0.01
        {ending}"""
    mild, *huge = (
        prmdsl.solve(prmdsl.loads(text, {"penalty": p}, **settings)) for p in (100, 1e15, 1e30)
    )
    for solution in huge:
        low, high = solution.gain_bounds or solution.value_bounds
        assert (solution.gain or solution.value) == pytest.approx(
            mild.gain or mild.value, rel=1e-11
        )
        assert high - low < 1e-11 * abs(high)
        assert solution.values.max() - solution.values.min() > 1e29


def test_the_gain_under_a_vanishing_discount_is_exact():
    for seed in range(6):
        model = prmdsl.loads(families.penalised_grid(seed, range(8, 10), "gain"))
        process, rows = model.product.choices()
        rewards = model.product.rewards.ravel()[rows]
        found = vanishing_discount.solve_gain(process, rewards, process.starts[:-1], 10**6)
        for policy in (None, model.product.actions_of(rows[found.policy])):
            assert abs(exact_value(model, policy, 100, Decimal) - found.gain) <= found.error
        assert found.error < 1e-12 * abs(found.gain)


def test_a_gain_whose_huge_penalty_is_rare_but_cannot_be_avoided():
    """A walk that drifts away from the penalty at 0. Its other variable makes it a wide graph."""
    text = """
        observations {
          x: 0..59
          y: 0..59
        }
        actions walk
        transitions {
          on walk -> 0.6: x = min(x + 1, 59) | 0.2: x = max(x - 1, 0)
                   | 0.1: y = min(y + 1, 59) | else: y = max(y - 1, 0)
        }
        reward -1e30 if x == 0 else 1"""
    low, high = prmdsl.solve(prmdsl.loads(text)).gain_bounds
    assert low <= 1 - 2 * (10**30 + 1) / (3**60 - 1) <= high < low + 1e-9


def test_a_huge_penalty_is_risked_if_it_is_rare_enough():
    text = "observations x: 0..1500\nactions safe, bold\ntransitions { on any -> x = x + 1 }\nterminal x == 1500\n"
    text += "reward -1e9 if bold and x == 0 else -1e3 if safe else 0"
    assert prmdsl.solve(prmdsl.loads(text)).value == -1e3
    risky = text.replace(
        "on any -> x = x + 1",
        "\nx == 0 on bold -> 1e-8: x = 1 | else: x = 2\nx == 0 on any -> x = 2\non any -> x = x + 1\n",
    )
    risky = risky.replace("bold and x == 0", "x == 1")
    assert prmdsl.solve(prmdsl.loads(risky)).value == pytest.approx(-10)


@pytest.mark.parametrize(
    ("value", "doubt", "shown"),
    [(14.2105263158, 1e-14, "14.21052632"), (14.2105263158, 1e-4, "14.211"), (1234.5, 30, "1.2e+03"), (0.0, 1, "0")],
)  # fmt: skip
def test_no_more_digits_than_the_bounds_support(value, doubt, shown):
    assert supported_digits(value, (value - doubt, value + doubt)) == shown


@pytest.mark.parametrize(("odds", "prize", "stake"), [(0.3, 7, 3), (0.1, 9, 1), (0.01, 99, 1)])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_fair_bet_neither_earns_nor_loses_for_ever(odds, prize, stake, sign):
    model = prmdsl.loads(f"""
        observations x: 0..2
        actions bet, leave
        transitions {{
          on bet -> {odds}: x = 1 | else: x = 0
          on leave -> x = 2
        }}
        terminal x == 2
        reward 5 if leave else {sign} * ({prize} if next(x) == 1 else -{stake})""")
    assert not model.product.rewards[:, 0].any()
    assert prmdsl.solve(model).value == 5


@pytest.mark.parametrize("slip", [0, 0.1])
@pytest.mark.parametrize("cost", [0, 1])
@pytest.mark.parametrize("shape", [(2, 400), (40, 60)])
def test_the_policy_heads_for_a_reward_that_the_discount_hides(shape, slip, cost):
    rows = np.full(shape, ".")
    rows[0, 0], rows[-1, -1] = "@", "G"
    text = families.grid(list(map("".join, rows)), slip) + f"\nreward -{cost}"
    policy = prmdsl.solve(prmdsl.loads(text, discount=0.5)).policy
    timed = prmdsl.loads(text + f"\nreward {cost - 1}")
    assert prmdsl.policy_value(timed, policy) >= 1.5 * prmdsl.solve(timed).value


def test_tiny_models_with_penalties_that_cannot_be_avoided():
    for seed in range(60):
        model = prmdsl.loads(families.penalised_model(seed))
        low, high = prmdsl.solve(model).value_bounds
        assert low - DUST <= exact_value(model, None, 150) <= high + DUST
        assert high - low <= 1e-10 * abs(low) + DUST


@pytest.mark.parametrize("objective", families.OBJECTIVES)
def test_grids_with_penalties_that_cannot_be_avoided(objective, monkeypatch):
    monkeypatch.setattr(choices, "SMALL_STATES", 0)
    for seed in range(4):
        model = prmdsl.loads(families.penalised_grid(seed, [7, 8], objective))
        solution = prmdsl.solve(model)
        low, high = solution.gain_bounds or solution.value_bounds
        best, earned = (exact_value(model, p, 100, Decimal) for p in (None, solution.policy))
        assert low <= earned <= best <= high <= low + 1e-9 * abs(best)


@pytest.mark.parametrize("penalty", [1e9, 1e15, 1e30])
def test_a_penalty_that_is_hardly_ever_met_costs_no_precision(penalty):
    queue = f"""
        observations x: 0..1200
        actions slow, fast
        transitions {{
          on slow -> 0.3: x = min(x + 1, 1200) | 0.35: x = max(x - 1, 0) | else: stay
          on fast -> 0.3: x = min(x + 1, 1200) | 0.6: x = max(x - 1, 0) | else: stay
        }}
        reward -{penalty} if x == 1200 else -x - (5 if fast else 0)"""
    for settings in ({"discount": 0.99}, {}):
        mild, huge = (
            prmdsl.solve(prmdsl.loads(text, **settings))
            for text in (queue.replace(f"-{penalty}", "-1200"), queue)
        )
        expected = pytest.approx([mild.gain or mild.value] * 2, rel=1e-9)
        assert (huge.gain_bounds or huge.value_bounds) == expected


@pytest.mark.parametrize("discount", [1 - 1e-10, 1 - 1e-12, 1 - 1e-14])
def test_a_discount_very_near_one(discount):
    for seed in range(3):
        text = families.random_grid(seed, [8])
        assert_exact(prmdsl.loads(text, discount=discount), 100, Decimal)


def test_steps_beyond_the_range_of_floats_are_not_called_infinite():
    rule = "on any -> 0.1: x = x + 1 | else: x = max(x - 1, 0)"
    text = f"observations x: 0..400\nactions go\ntransitions {{ {rule} }}\nterminal x == 400\n"
    solution = prmdsl.solve(prmdsl.loads(text + "reward 1 if next(x) == 400 else 0"))
    assert (solution.value, solution.expected_steps) == (pytest.approx(1), 1e308)
