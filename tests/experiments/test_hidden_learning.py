"""Learning with the machine's state hidden: what a learner is shown, and how its run is scored."""

import csv
import json
import pickle
from pathlib import Path
from typing import ClassVar

import numpy as np
import pytest

import prmdsl
from prmdsl.experiments.problem import Problem, Settings
from prmdsl.experiments.run import run_learner
from prmdsl.learners.catalogue import LEARNERS
from prmdsl.learners.spec import resolve
from prmdsl.model.controller import ControllerRun
from tests.support.models import invoke, invoke_json, load, path_of

WORLD = """
observations x: 0..2
actions left, right
transitions {
  on left  -> 0.75: x = max(x - 1, 0) | else: stay
  on right -> 0.75: x = min(x + 1, 2) | else: stay
}
labels {
  key:  next(x) == 0
  door: next(x) == 2
}
"""
PLAIN = "machine { states idle, armed \n idle on key -> armed \n armed on door -> idle reward 1 }"
# It pays as PLAIN does, with other states, other rules and silent random moves.
DISGUISED = """machine {
  states a, b, c, d
  a on key  -> 0.5: c | 0.5: d
  b on key  -> d
  a on door -> b
  c on door -> 0.25: a reward 1 | 0.75: b reward 1
  d on door -> b reward 1
  c on key  -> d
}"""
# The key works half the time, and nothing shows whether it did.
UNSURE = """machine {
  states idle, armed, done
  terminal done
  idle on key   -> 0.5: armed | else: stay
  armed on door -> done reward 1
}
"""
OBJECTIVES = ["discount 0.9", "horizon 8", "reward -0.05"]


class Spy:
    logs: ClassVar[list] = []

    def __init__(self, structure, rng):
        self.rng, self.log = rng, [pickle.dumps(structure)]
        self.logs.append(self.log)

    def act(self, q, o):
        self.log.append((q, o))
        return int(self.rng.integers(2))

    def observe(self, *step):
        self.log.append(step)

    def reset(self):
        self.log.append("reset")

    def end(self):
        self.log.append("end")


def log_of(text, kind=Spy, **settings):
    prmdsl.learn(prmdsl.loads(text), kind, 300, hidden=True, **settings)
    return Spy.logs.pop()


def test_a_learner_cannot_tell_apart_machines_that_differ_only_in_what_is_hidden():
    log = log_of(WORLD + PLAIN)
    assert log == log_of(WORLD + DISGUISED)
    steps = [entry for entry in log[2:] if len(entry) == 6]
    assert len(steps) == 300
    assert {(q, next_q) for q, *_, next_q, _ in steps} == {(None, None)}
    assert sum(reward for _, _, _, reward, _, _ in steps) > 5


def test_memoryless_q_learning_cannot_tell_them_apart_either():
    models = prmdsl.loads(WORLD + PLAIN), prmdsl.loads(WORLD + DISGUISED)
    first, second = (prmdsl.learn(m, "q-learning", 3000, hidden=True) for m in models)
    assert first.reward_curve.tolist() == second.reward_curve.tolist()
    assert first.policy.states == 1
    assert first.best_guess is None


def test_only_a_learner_that_asks_for_the_machine_gets_it():
    class Told(Spy):
        knowledge = "machine"

    plain = pickle.loads(log_of(WORLD + UNSURE)[0])
    with pytest.raises(AttributeError, match='knowledge = "machine"'):
        _ = plain.machine_states
    assert plain.label_names[plain.label(1, 0, 0)] == ("key",)
    told = pickle.loads(log_of(WORLD + UNSURE, Told)[0])
    key, door = told.label(1, 0, 0), told.label(1, 1, 2)
    assert told.machine_transitions.toarray()[key].tolist() == [0.5, 0.5, 0]
    assert told.machine_rewards[told.labels + door, 2] == told.mean_reward(1, 1, 1, 2) == 1
    assert told.machine_start.tolist() == [1, 0, 0]
    assert told.step_machine(1, door, np.random.default_rng(0)) == 2
    unpaid = pickle.loads(log_of(WORLD + UNSURE, Told, unknown_rewards=True)[0])
    assert np.isnan([*unpaid.machine.first, *unpaid.machine.mean]).all()


@pytest.mark.parametrize(("top", "settings"), [("horizon 6", {}), ("", {"episode_limit": 6})])
@pytest.mark.filterwarnings("ignore:.*(limit|episode)")
def test_end_follows_a_terminal_step_and_no_limit(top, settings):
    log = log_of(WORLD + UNSURE + top, **settings)[1:]
    paid = [i for i, entry in enumerate(log) if len(entry) == 6 and entry[3] == 1]
    assert [i - 1 for i, entry in enumerate(log) if entry == "end"] == paid
    assert 0 < len(paid) < log.count("reset") - 10


@pytest.mark.parametrize("top", OBJECTIVES)
def test_the_controller_has_no_regret_even_when_episodes_are_cut(top):
    model = prmdsl.loads(WORLD + UNSURE + top)
    problem, world = Problem.of(model, hidden=True), model.world.transitions
    controller, limit = problem.hidden.controller, None if model.horizon else 6

    class Follower:
        def __init__(self, structure, rng):
            self.run = ControllerRun(controller)
            self.reset = self.run.reset

        def act(self, q, o):
            return self.run.act(o)

        def observe(self, q, o, a, reward, next_q, next_o):
            first, stop = world.indptr[2 * o + a : 2 * o + a + 2]
            entry = first + world.indices[first:stop].tolist().index(next_o)
            self.run.observe(controller.alphabet.input[entry], reward)

    settings = Settings(None, episodes=4000, episode_limit=limit, hidden=True)
    result = run_learner(problem, resolve(Follower), settings, 0)
    assert result.value == prmdsl.solve(model, hidden=True).value < prmdsl.solve(model).value - 0.03
    assert abs(result.regret_per_episode) < 3 * 0.5 / 4000**0.5
    assert result.gap_regret is None
    assert model.horizon or result.cut_episodes > 400


@pytest.mark.parametrize(
    "text",
    [
        *(WORLD + UNSURE + top for top in OBJECTIVES),
        WORLD
        + "reward normal(-0.1, 0.05)\n"
        + PLAIN.replace("-> armed", "-> 0.5: armed | else: stay"),
        WORLD
        + "reward x / 10\n"
        + PLAIN.replace("-> armed", "-> 0.5: armed reward 0.5 | else: stay"),
    ],
)
@pytest.mark.filterwarnings("ignore:the controller earns")
def test_belief_prm_learns_each_objective(text):
    model = prmdsl.loads(text)
    result = prmdsl.learn(model, steps=10_000, hidden=True)
    exact = prmdsl.policy_value if result.value else prmdsl.policy_gain
    assert exact(model, result.best_guess) == pytest.approx(result.best_guess_score)
    assert result.best_guess_score == pytest.approx(result.optimum, rel=0.01)
    late = result.regret - np.interp(5000, result.checkpoints, result.regret_curve)
    assert late < 0.1 * result.optimum * (result.task_episodes or 10_000) / 2


@pytest.mark.parametrize(("name", "steps"), [("warehouse", 20_000), ("office/deliver", 15_000)])
@pytest.mark.filterwarnings("ignore:the controller earns")
def test_rounded_beliefs_do_not_trap_belief_prm(name, steps):
    """Rounding ruled out the true state in the first, and promised knowledge in the second."""
    result = prmdsl.learn(load(name), steps=steps, hidden=True, run=1)
    late = result.reward_curve[result.checkpoints > steps * 2 / 3]
    assert late.mean() > 0.6 * result.gain


def test_there_is_a_gap_regret_where_the_state_follows_from_what_is_seen():
    model = prmdsl.loads(WORLD + PLAIN)
    result = prmdsl.learn(model, steps=3000, hidden=True)
    assert result.gain == prmdsl.solve(model).gain
    assert 0 < result.gap_regret < 30


def test_each_learner_that_does_not_fit_says_why():
    model = load("door")
    for name in LEARNERS.keys() - {"q-learning"}:
        with pytest.raises(
            prmdsl.PrmdslError, match=r"needs to see the machine's state.*belief-prm"
        ):
            prmdsl.learn(model, name, 10, hidden=True)
    with pytest.raises(prmdsl.PrmdslError, match="`shaping` needs to see"):
        prmdsl.compare(model, "q-learning(shaping=True)", 10, hidden=True)
    with pytest.raises(prmdsl.PrmdslError, match="give `--hidden`"):
        prmdsl.learn(model, "belief-prm", 10)
    with pytest.raises(prmdsl.PrmdslError, match="needs the rewards"):
        prmdsl.learn(model, "belief-prm", 10, hidden=True, unknown_rewards=True)


@pytest.mark.parametrize(
    ("policy", "gain"),
    [([1, 1, 0], 0), (np.full((3, 2), 0.5), "random"), (np.zeros((2, 3), int), None)],
)
def test_a_users_policy_is_by_observation(policy, gain):
    model, kind = prmdsl.loads(WORLD + PLAIN), type("Mine", (Spy,), {"policy": policy})
    if gain is None:
        with pytest.raises(prmdsl.PrmdslError, match="the states are the observations"):
            prmdsl.learn(model, kind, 5, hidden=True)
    else:
        expected = gain and prmdsl.policy_gain(model, gain)
        assert prmdsl.learn(model, kind, 5, hidden=True).policy_gain == pytest.approx(expected)


def test_hidden_runs_are_saved_resumed_and_kept_apart(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    learn = "learn", path_of("door"), "--steps", 3000, "--jobs", 1, "--out"
    first = invoke_json(*learn, "hidden", "--hidden")
    assert first == invoke_json(*learn, "hidden", "--hidden")
    assert first["gain"] == pytest.approx(0.13205287)
    assert [(x["algorithm"], x["gap_regret"]) for x in first["runs"]] == [
        ("belief-prm", None),
        ("q-learning", None),
    ]
    rows = csv.DictReader(Path("hidden/results.csv").read_text().splitlines())
    assert {row["gap_regret"] for row in rows} == {""}
    run = "hidden/runs/belief-prm-0.json"
    for path, key in ((run, "policy_gain"), (f"{run}:best_guess", "best_guess_gain")):
        assert prmdsl.policy_gain(load("door"), path) == pytest.approx(first["runs"][0][key])
    assert "has_key" not in Path(run).read_text()
    invoke("plot", "hidden", "-o", "curves.svg")
    assert "do not see the machine's state" in invoke(*learn, "hidden", code=1).stderr
    invoke(*learn, "seen", "-a", "q-learning")
    assert "hidden" not in json.loads(Path("seen/experiment.json").read_text())["settings"]
    assert "that see the machine's state" in invoke(*learn, "seen", "--hidden", code=1).stderr


def test_a_sweep_keeps_hidden_runs_apart_too(tmp_path):
    learn = (
        "learn",
        path_of("riverswim_patrol"),
        "-a",
        "q-learning",
        "--steps",
        100,
        "--out",
        tmp_path,
    )
    assert "state hidden" in invoke(*learn, "--set", "N=3,4", "--hidden").stdout
    assert "do not see the machine's state" in invoke(*learn, "--set", "N=5,6", code=1).stderr


def test_workers_give_the_same_hidden_runs():
    def figures(jobs):
        rows = prmdsl.compare(load("door"), "belief-prm", 500, 2, jobs=jobs, hidden=True).rows
        return [row | {"seconds": 0} for row in rows]

    assert figures(2) == figures(1)


def test_belief_prm_repeats_a_label_that_only_changes_its_belief():
    """Each try makes the reward likelier, though nothing shows that."""
    model = prmdsl.loads("""
        observations here
        actions try, go
        transitions { on any -> stay }
        labels { tried: try }
        machine {
          states no, yes, done
          terminal done
          no on tried      -> 0.3: yes | else: stay
          yes on not tried -> done reward 1
          on not tried     -> done
        }
        discount 0.99
    """)
    best = max(0.99**tries * (1 - 0.7**tries) for tries in range(50))
    result = prmdsl.learn(model, steps=10_000, hidden=True)
    assert result.value == pytest.approx(best, rel=1e-3)
    assert result.policy_value > 0.98 * best
    assert result.regret_per_episode < 0.1


def test_belief_prm_stops_doubting_a_deterministic_world_whose_reward_is_far():
    """The start is worth a thousandth of the goal, so any bonus for a short cut outweighs it."""
    rows = "\n".join(["@" + "." * 7, *["." * 8] * 6, "." * 7 + "G"])
    moves = "\n".join(f"on {way} -> move {way}" for way in ("north", "south", "east", "west"))
    model = prmdsl.loads(f'''map """\n{rows}\n"""
        actions north, south, east, west
        transitions {{ {moves} }}
        reward 1 if next(at("G")) else 0
        terminal at("G")
        discount 0.6
    ''')
    result = prmdsl.learn(model, steps=40_000, hidden=True)
    half = result.checkpoints.searchsorted(20_000)
    episodes = result.task_episodes - result.episode_curve[half]
    assert result.regret - result.regret_curve[half] < 0.15 * result.value * episodes


def test_belief_prm_finds_a_rare_outcome_in_a_world_that_seems_deterministic():
    model = prmdsl.loads("""
        observations home, casino, rich
        actions go, play
        transitions {
          home on go     -> casino
          casino on play -> 0.02: rich | else: stay
          on any         -> home
        }
        reward 500 if rich else 1 if home and play else 0
    """)
    for run in range(3):
        result = prmdsl.learn(model, steps=5000, hidden=True, run=run)
        assert result.policy_gain == pytest.approx(result.gain)


@pytest.mark.parametrize("learner", ["belief-prm", "infer-prm"])
def test_the_last_policy_leaves_out_exploration(learner):
    """In a deterministic world, the optimistic plan would repeat one doubted step for ever."""
    model = prmdsl.loads(WORLD.replace("0.75: ", "").replace(" | else: stay", "") + PLAIN)
    for steps in range(600, 640, 10):
        result = prmdsl.learn(model, learner, steps, hidden=True)
        assert result.policy_gain == pytest.approx(0.25)


@pytest.mark.filterwarnings("ignore:the controller earns")
def test_the_gap_reaches_the_controller_that_regret_is_against(tmp_path, monkeypatch):
    gaps = []

    def solve(model, **options):
        gaps.append(options["gap"])
        return prmdsl.solve(model, **options)

    monkeypatch.setattr("prmdsl.experiments.problem.solve", solve)
    model = load("door")
    learn = "learn", path_of("door"), "-a", "q-learning", "--steps", 100, "--jobs", 1
    invoke(*learn, "--hidden", "--gap", 0.5, "--out", tmp_path)
    prmdsl.learn(model, "q-learning", 100, hidden=True, gap=0.25)
    assert gaps == [0.5, 0.25]
    assert "gap is 0.5 there" in invoke(*learn, "--hidden", "--out", tmp_path, code=1).stderr
    assert "--gap goes with --hidden" in invoke(*learn, "--gap", 0.5, code=2).stderr
    with pytest.raises(prmdsl.PrmdslError, match="`gap` goes with `hidden=True`"):
        prmdsl.compare(model, "q-learning", 100, gap=0.5)
