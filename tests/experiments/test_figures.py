"""The figures of learners that follow fixed policies, against values that are computed exactly."""

import csv
import functools
import itertools
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import prmdsl
from tests.support.models import ROOT, invoke, invoke_json, load, path_of
from tests.support.processes import figures

SAMPLES = ROOT / "tests/formats"
ALWAYS_UP = 3
OBJECTIVES = [{}, {"discount": 0.9}, {"discount": 0.9999}, {"horizon": 6}]


class Follower:
    """Follows `actions[s]`, or under a horizon `actions[t][s]`."""

    def __init__(self, structure, rng, actions=(0,)):
        self.state_of, self.time = structure.state_of.tolist(), 0
        shape = (structure.horizon or 1, structure.states)
        table = np.broadcast_to(actions, shape)
        self.table, self.policy = table.tolist(), table if structure.horizon else table[0]

    def reset(self):
        self.time = 0

    def act(self, q, o):
        return self.table[self.time % len(self.table)][self.state_of[q][o]]

    def observe(self, *step):
        self.time += 1


def following(actions):
    return functools.partial(Follower, actions=np.asarray(actions).tolist())


def random_task(seed, terminal_start=False, **objective):
    """Four states and an end, with rewards of both signs. Every action may end the episode."""
    rng = np.random.default_rng(seed)
    transitions = rng.dirichlet(np.ones(5), (5, 2))
    transitions[:, :, 4] += 0.05
    transitions /= transitions.sum(axis=2, keepdims=True)
    return prmdsl.from_arrays(
        transitions,
        rng.uniform(-1, 1.5, (5, 2)),
        start=np.array([0.3, 0.3, 0, 0, 0.4] if terminal_start else [0.5, 0.5, 0, 0, 0]),
        terminal=np.arange(5) == 4,
        text="\n".join(f"{key} {value}" for key, value in objective.items()),
    )


def increments(result, curve="regret_curve"):
    """The regret per episode in each of 15 equal, independent parts of the run."""
    ends = result.checkpoints.searchsorted(np.linspace(0, result.task_episodes, 16)[1:])
    return np.diff(getattr(result, curve)[ends], prepend=0) * 15 / result.task_episodes


def assert_mean(samples, expected):
    assert abs(np.mean(samples) - expected) < 4.5 * stats.sem(samples) + 1e-6


@pytest.mark.parametrize("terminal_start", [False, True])
@pytest.mark.parametrize("objective", OBJECTIVES, ids=str)
def test_regret_per_episode_is_the_loss_in_value(objective, terminal_start):
    for seed in range(3):
        model = random_task(seed, terminal_start, **objective)
        policy = np.random.default_rng(seed).integers(2, size=len(model.product.terminal))
        result = prmdsl.learn(model, following(policy), episodes=3000, seed=seed)
        loss = result.value - prmdsl.policy_value(model, policy)
        assert_mean(increments(result), loss)
        if model.discount == 1:
            assert_mean(increments(result, "gap_regret_curve"), loss)
        assert (result.task_episodes, result.cut_episodes) == (3000, 0)
        assert result.regret_per_episode == result.regret / 3000
        by_steps = prmdsl.learn(model, following(policy), result.steps, seed + 10)
        error = 6 * stats.sem(increments(result))
        assert by_steps.regret_per_episode == pytest.approx(loss, abs=error)


@pytest.mark.parametrize("limit", [1, 3, 12])
@pytest.mark.parametrize("objective", OBJECTIVES[:3], ids=str)
def test_an_optimal_policy_has_no_regret_at_any_limit(objective, limit):
    for seed in range(3):
        model = random_task(seed, **objective)
        optimal = following(prmdsl.solve(model).policy)
        result = prmdsl.learn(model, optimal, episodes=3000, seed=seed, episode_limit=limit)
        assert result.cut_episodes > 0
        assert_mean(increments(result), 0)
        assert_mean(increments(result, "gap_regret_curve"), 0)


def cycles(seed, discount):
    """Six states with sure moves, and an end. Most policies go round for ever."""
    rng = np.random.default_rng(seed)
    return prmdsl.from_arrays(
        np.eye(7)[rng.integers(7, size=(7, 3))],
        rng.uniform(-1, 1.5, (7, 3)) * rng.choice([0, 1, 300], (7, 3), p=[0.2, 0.7, 0.1]),
        terminal=np.arange(7) == 6,
        text=f"discount {discount}",
    )


@pytest.mark.filterwarnings("ignore:.*not numbered as your")
@pytest.mark.parametrize(("limit", "discount"), [(6, 0.9), (14, 0.9995), (200, 0.999)])
def test_under_a_discount_a_cut_policy_loses_exactly_its_value(limit, discount):
    cut = 0
    for seed in range(5):
        model = cycles(seed, discount)
        policies = np.random.default_rng(seed).integers(3, size=(3, len(model.product.terminal)))
        for policy in (prmdsl.solve(model).policy, *policies):
            result = prmdsl.learn(model, following(policy), episodes=2, episode_limit=limit)
            loss = result.value - prmdsl.policy_value(model, policy)
            assert result.regret_per_episode == pytest.approx(loss, rel=1e-8, abs=1e-5)
            cut += result.cut_episodes
    assert cut >= 20


@pytest.mark.parametrize("limit", [1, 14, 15, 1000])
def test_idling_ranks_last_though_it_is_cut_where_the_best_policy_is(limit):
    model = prmdsl.loads("""
        observations here, out
        actions work, cash, idle
        transitions {
          on cash -> out
          on any -> stay
        }
        reward 1 if work else 600 if cash else 0
        terminal out
        discount 0.9995
    """)
    runs = [prmdsl.learn(model, following([a]), episodes=2, episode_limit=limit) for a in range(3)]
    assert [run.regret_per_episode for run in runs] == pytest.approx([0, 1400, 2000], abs=1e-6)


@pytest.mark.parametrize("limit", [2, 8])
def test_with_no_discount_the_limit_is_a_deadline_that_spares_no_cost(limit):
    for seed in range(2):
        model = random_task(seed)
        product, best = model.product, prmdsl.solve(model)

        def score(policy, product=product, best=best):
            rows, values = 2 * np.arange(5) + policy, best.values.clip(max=0)
            for _ in range(limit):
                values = product.rewards.ravel()[rows] + product.transitions[rows] @ values
            return product.start_distribution @ values

        policy = np.random.default_rng(seed).integers(2, size=5)
        result = prmdsl.learn(model, following(policy), episodes=3000, episode_limit=limit)
        for curve in ("regret_curve", "gap_regret_curve"):
            assert_mean(increments(result, curve), score(best.policy) - score(policy))


def test_a_cut_policy_with_random_moves_and_actions_loses_its_value():
    model = random_task(1, discount=0.99)
    result = prmdsl.learn(model, "q-learning(epsilon=1)", episodes=30_000, episode_limit=3)
    assert result.cut_episodes > 10_000
    assert_mean(increments(result), result.value - prmdsl.policy_value(model, "random"))


def test_a_random_policy_that_waited_until_the_cut_is_not_taken_to_wait_for_ever():
    class Dither(Follower):
        def __init__(self, structure, rng):
            self.rng, self.time = rng, 0

        def act(self, q, o):
            return int(self.rng.random() < 0.5)

    model = prmdsl.loads("""
        observations start, rare, over
        actions wait, leave
        transitions {
          start on any -> 0.05: rare | else: over
          on wait -> stay
          on leave -> over
        }
        reward -1 if rare and wait else 0
        terminal over
        discount 0.9999
    """)
    result = prmdsl.learn(model, Dither, episodes=4000, episode_limit=3)
    assert result.regret_per_episode == pytest.approx(0.05, abs=0.02)


def test_a_policy_that_is_cut_on_new_ground_goes_on_losing_as_before():
    model = prmdsl.loads("""
        observations x: 0..50
        actions work, stroll
        transitions { on any -> x = min(x + 1, 50) }
        reward 1 if work else 0.25
        discount 0.99
    """)
    runs = [prmdsl.learn(model, following([a]), episodes=2, episode_limit=5) for a in range(2)]
    assert [run.regret_per_episode for run in runs] == pytest.approx([0, 75], abs=1e-6)


@pytest.mark.parametrize("reward", [1, -1])
def test_a_cut_episode_is_credited_with_its_discounted_remainder(reward):
    text = f"observations here\nactions go\ntransitions {{ on go -> stay }}\nreward {reward}"
    result = prmdsl.learn(prmdsl.loads(text, discount=0.999), Follower, 5500)
    assert (result.task_episodes, result.cut_episodes) == (5, 5)
    assert result.regret == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("objective", [{}, {"discount": 0.9999}, {"horizon": 200}], ids=str)
@pytest.mark.parametrize("budget", [{"steps": 20_000}, {"episodes": 150}], ids=str)
def test_a_policy_that_stalls_loses_all_and_ranks_last(objective, budget):
    """Always going up never leaves the top row, and no step of it has a gap."""
    model = prmdsl.loads(path_of("frozen_lake").read_text().replace("discount", "# "), **objective)
    optimal = np.asarray(prmdsl.solve(model).policy)
    sloppy = np.where(model.values_of("y") == 2, 1, optimal)
    policies = optimal, sloppy, np.full_like(optimal, ALWAYS_UP)
    results = [prmdsl.learn(model, following(policy), **budget) for policy in policies]
    values = [result.policy_value for result in results]
    assert values[0] > values[1] > values[2] == 0
    regrets = [result.regret_per_episode for result in results]
    assert regrets == sorted(regrets)
    assert regrets[2] == pytest.approx(values[0], rel=1e-6)


def test_the_average_regret_and_the_reward_curve():
    text = "observations here\nactions good, bad\ntransitions { on any -> stay }\nreward 3 if good else 1"
    result = prmdsl.learn(prmdsl.loads(text), following([1]), 1000)
    assert (result.regret, result.gap_regret) == pytest.approx((2000, 2000))
    assert (result.reward_curve == 1).all()
    assert result.regret_per_episode is result.cut_episodes is None
    learned = prmdsl.learn(load("courier"), "ucrl-prm-l1", 5000)
    earned = (learned.reward_curve * np.diff(learned.checkpoints, prepend=0)).cumsum()
    assert earned == pytest.approx(learned.checkpoints * learned.gain - learned.regret_curve)


def test_a_compiled_learner_gets_a_fresh_random_reward_at_each_step():
    text = "observations here\nactions go\ntransitions { on go -> stay }\nreward uniform(0, 1)"
    rewards = prmdsl.learn(prmdsl.loads(text), "q-learning", 150).reward_curve
    assert len(set(rewards)) == 150
    assert_mean(rewards, 0.5)


def test_a_huge_penalty_does_not_swallow_later_rewards():
    class Once(Follower):
        def act(self, q, o):
            return int(self.time == 0)

    text = "observations here\nactions good, bad\ntransitions { on any -> stay }\nreward 3 if good else -1e30"
    assert prmdsl.learn(prmdsl.loads(text), Once, 5).reward_curve.tolist() == [-1e30, 3, 3, 3, 3]


@pytest.mark.parametrize("learner", ["q-learning", "ucrl-prm-kl", "psrl-prm", Follower])
def test_a_run_of_episodes_is_the_start_of_a_run_of_steps(learner):
    model = load("frozen_lake")
    result = prmdsl.learn(model, learner, episodes=200, episode_limit=30)
    assert result.checkpoints[-1] == result.task_episodes == 200
    same, shorter = (
        prmdsl.learn(model, learner, steps, episode_limit=30)
        for steps in (result.steps, result.steps - 1)
    )
    assert (same.task_episodes, shorter.task_episodes) == (200, 199)
    assert (same.regret, same.cut_episodes) == (result.regret, result.cut_episodes)


def test_the_table_offers_only_what_ranks_and_warns_of_cuts():
    def table(result):
        return [name.strip() for name in repr(result).splitlines()[1].split("  ") if name]

    model = load("frozen_lake")
    with pytest.warns(RuntimeWarning, match="3 of 3 episodes were cut after 1,000 steps"):
        by_steps = prmdsl.compare(model, following([ALWAYS_UP]), 3000)
    with pytest.warns(RuntimeWarning, match="earns only 0.7402 of its value 0.8235"):
        prmdsl.compare(model, following([0]), episodes=1, episode_limit=100)
    assert table(by_steps)[:4] == ["learner", "regret per episode", "finished", "cut"]
    assert "episodes" not in table(by_steps)
    assert "rates the data, not the learner" in repr(by_steps)
    assert "less noise" in repr(prmdsl.compare(load("river_episodes"), "q-learning", episodes=5))
    # Every episode is cut here, but only when the discount has left nothing of it.
    discounted = repr(prmdsl.compare(load("forest"), "q-learning", episodes=5))
    assert "gap" not in discounted.lower()


def test_a_discounted_reward_beyond_the_limit_gets_a_warning():
    with pytest.warns(RuntimeWarning, match="earns only 0 .* may never find the rest"):
        prmdsl.compare(load("office/errand"), "q-learning", 4, episode_limit=5)
    prmdsl.compare(load("office/errand"), "q-learning", 4, episode_limit=50)  # A warning fails.


def test_a_baseline_that_never_saw_a_reward_gets_a_hint():
    command = "learn", path_of("office/patrol"), "--steps", 500, "--jobs", 1
    assert "'q-learning(initial=1" in invoke(*command, "-a", "q-learning").stderr
    assert "initial" not in invoke(*command, "-a", "q-learning(initial=0.5)").stderr
    assert "initial" not in repr(prmdsl.compare(load("door"), "q-learning", 2000))


@pytest.mark.parametrize("cost", [0, 1])
@pytest.mark.parametrize("top", ["", "terminal x == 40", "discount 0.9", "horizon 50"])
def test_the_hint_comes_under_every_objective_and_beside_costs(top, cost, tmp_path):
    model = prmdsl.loads(f"""
        observations x: 0..40
        actions back, ahead
        transitions {{
          on back -> x = 0
          on ahead -> x = (x + 1) % 41
        }}
        reward 10 if next(x) == 40 else -{cost}
        {top}""")
    for _ in ("run", "saved"):
        result = prmdsl.compare(model, "q-learning", 100, out=tmp_path)
        assert "never saw a positive reward in 1 of 1 runs" in repr(result)


def test_a_learner_that_is_still_exploring_gets_a_note():
    model = prmdsl.loads("""
        observations x: 0..20
        actions back, ahead
        transitions {
          on back -> x = max(x - 1, 0)
          on ahead -> x = (x + 1) % 21
        }
        reward 1 if x == 20 and ahead else 0
        discount 0.5""")
    options = {"episodes": 100, "episode_limit": 100}
    assert "still exploring at the end" in repr(prmdsl.compare(model, "ucrl-prm-kl", **options))
    assert "at the end" not in repr(prmdsl.compare(load("forest"), "ucrl-prm-kl", **options))


def test_the_command_with_episodes(tmp_path):
    command = "learn", path_of("frozen_lake"), "-a", "q-learning", "--jobs", 1, "--out", tmp_path
    output = invoke_json(*command, "--episodes", 40)
    (run,) = output["runs"]
    assert (output["steps"], output["episodes"], run["task_episodes"]) == (None, 40, 40)
    assert figures(invoke_json(*command, "--episodes", 40)) == figures(output)
    rows = list(csv.DictReader((tmp_path / "results.csv").read_text().splitlines()))
    assert [int(row["episode"]) for row in rows] == list(range(1, 41))
    assert (int(rows[-1]["step"]), float(rows[-1]["regret"])) == (run["steps"], run["regret"])
    assert "episodes is 40 there and not set here" in invoke(*command, code=1).stderr
    assert "not both" in invoke(*command, "--episodes", 40, "--steps", "1e6", code=2).stderr
    assert "never ends" in invoke("learn", path_of("door"), "--episodes", 3, code=1).stderr
    with pytest.raises(prmdsl.PrmdslError, match="not both"):
        prmdsl.learn(load("frozen_lake"), steps=10, episodes=10)


def test_a_start_that_may_be_terminal_in_simulate_and_the_environment():
    from prmdsl.gym import make_env

    model = random_task(0, terminal_start=True)
    solution, result = prmdsl.solve(model), prmdsl.simulate(model, steps=100_000)
    low, high = result.return_interval
    assert abs(result.mean_return - solution.value) < high - low < 0.1 * solution.value
    assert sum(result.endings.values()) == result.episodes
    env, returns = make_env(model, discrete=True), []
    for episode in range(1500):
        state, total, terminated = env.reset(seed=None if episode else 0)[0], 0, False
        while not terminated:
            state, reward, terminated, _, _ = env.step(solution.policy[state])
            total += reward
        returns.append(total)
    assert_mean(returns, solution.value)
    assert_mean(np.equal(returns, 0), 0.4)


def test_a_start_that_is_always_terminal_is_refused():
    from prmdsl.gym import make_env

    text = "observations x: 0..1\nactions go\ntransitions { on go -> x = 1 }\nreward 1\nterminal x == 0"
    for use in (prmdsl.simulate, prmdsl.learn, make_env):
        with pytest.raises(prmdsl.PrmdslError, match="terminal"):
            use(prmdsl.loads(text))


@pytest.mark.parametrize(
    ("sample", "model", "learner", "budget"),
    [
        ("results-1", "model-1.prm", "ucrl-prm-l1", ("--steps", 40)),
        ("results-2", "model-2.prm", "ucrl-prm-kl", ("--steps", 40)),
        ("results-2-curve", "model-3.prm", "q-learning", ("--steps", 12)),
        ("results-2-cut", "model-3.prm", "q-learning", ("--steps", 12, "--episode-limit", 3)),
        ("results-3", "model-3.prm", "q-learning", ("--episodes", 6, "--episode-limit", 3)),
    ],
)
def test_saved_results_of_every_format_resume_and_plot(sample, model, learner, budget, tmp_path):
    folder = shutil.copytree(SAMPLES / sample, tmp_path / "results")
    (path,) = folder.glob("runs/*.json")
    saved = path.read_text()
    command = "learn", SAMPLES / model, "-a", learner, *budget, "--out", folder, "--jobs", 1
    resumed = invoke(*command, "--runs", 2, "--json", "--plot", tmp_path / "mixed.svg")
    old, new = json.loads(resumed.stdout)["runs"]
    assert (old["regret"], old["seconds"]) == tuple(
        json.loads(saved)[k] for k in ("regret", "seconds")
    )
    assert (old.keys(), path.read_text()) == (new.keys(), saved)
    for text in (resumed.stderr, (tmp_path / "mixed.svg").read_text()):
        assert ("earlier definition of regret" in text) == (
            sample in ("results-2-cut", "results-3")
        )
    prmdsl.load_policy(prmdsl.load(SAMPLES / model), folder / f"runs/{learner}-1.json")


def test_a_new_run_with_cuts_is_not_taken_for_an_old_one(tmp_path):
    command = "learn", SAMPLES / "model-3.prm", "-a", "q-learning", "--episodes", 6
    for _ in range(2):
        warned = invoke(*command, "--episode-limit", 3, "--out", tmp_path, "--jobs", 1).stderr
        assert "would have gone on as before" in warned
        assert "earlier definition" not in warned


def test_the_reward_curve_of_an_old_run_is_worked_out_from_its_regret(tmp_path):
    folder = shutil.copytree(SAMPLES / "results-1", tmp_path / "results")
    prmdsl.compare(prmdsl.load(SAMPLES / "model-1.prm"), "ucrl-prm-l1", 40, out=folder)
    rows = list(csv.DictReader(Path(folder, "results.csv").read_text().splitlines()))
    earned = itertools.accumulate(float(row["reward_per_step"]) for row in rows)
    expected = [int(row["step"]) * 0.183783784 - float(row["regret"]) for row in rows]
    assert list(earned) == pytest.approx(expected, abs=1e-6)
