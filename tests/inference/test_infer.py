"""`infer` recovers machines of each kind, and says what the traces leave open."""

import itertools
import re

import numpy as np
import pytest

import prmdsl
from prmdsl.inference import inferred_machine, structure_search
from prmdsl.inference.incremental import reinfer
from prmdsl.inference.traces import Traces, read_traces
from prmdsl.language.diagnostics import Source
from prmdsl.language.syntax.formatter import format_source
from tests.inference import machines
from tests.inference.machines import END, Machine
from tests.support.models import invoke, invoke_json


@pytest.fixture
def short_search(monkeypatch):
    """Saves the seconds in which the search imitates a clock by ever more random states."""
    monkeypatch.setattr(structure_search, "_WORK", 1e8)


def rules_of(result):
    assert format_source(Source.of("", result.machine)) == result.machine
    lines = [line.partition("#")[0] for line in result.machine.splitlines() if " -> " in line]
    return [" ".join(line.split()) for line in lines]


def numbers_in(rule):
    return [float(number) for number in re.findall(r"-?\d+\.\d+", rule)]


def key_and_door(steps, labels=("", "key", "door"), pay=lambda rng: 1, losing=0.0):
    """`door` pays after `key`, which an empty label may lose."""
    rng, has_key, episode = np.random.default_rng(0), False, []
    for label in rng.choice(labels, steps).tolist():
        episode.append((label, pay(rng) if has_key and "door" in label else 0))
        if "door" in label or "key" in label:
            has_key = "key" in label
        elif rng.random() < losing:
            has_key = False
    return [episode]


@pytest.mark.parametrize("family", machines.FAMILIES)
def test_a_deterministic_machine_is_recovered(family):
    rng = np.random.default_rng(0)
    machine = machines.random_deterministic(family, 6, 3, rng)
    result = prmdsl.infer(machines.trace(machine, 8_000, rng, episode_length=100))
    assert machines.is_equivalent(machine, result.machine)
    assert (result.states, result.log_likelihood, result.untested) == (6, 0, [])
    assert result.held_out_log_likelihood == 0 > result.memoryless_held_out_log_likelihood


def test_the_judge_tells_machines_apart():
    first, second = (machines.deterministic([[1], [0]], paid) for paid in ([[0], [1]], [[1], [0]]))
    assert not machines.is_equivalent(first, second.text())
    assert machines.is_equivalent(first, second.text(), any_start=True)
    assert not machines.is_equivalent(first, machines.deterministic([[0]], [[0]]).text(), True)


def test_the_controller_for_a_probabilistic_machine_is_nearly_optimal():
    rng = np.random.default_rng(0)
    machine = machines.random_probabilistic(4, 3, rng)
    result = prmdsl.infer(machines.trace(machine, 5_000, rng))
    assert machines.share_of_optimum(machine, result.machine) > 0.98


def test_an_end_is_a_terminal_state():
    rules = [[[(1, 1, 0)], [(1, 0, 0)], [(1, END, 0)]], [[(1, 1, 0)], [(1, END, 2)], [(1, END, 0)]]]
    machine = Machine(["key", "door", "trap"], rules)
    result = prmdsl.infer(machines.trace(machine, 1_000, np.random.default_rng(0)))
    assert result.states == 3
    assert machines.is_equivalent(machine, result.machine)


def test_a_time_out_and_a_noisy_reward():
    labels = ["", "", "", "key", "door"]
    result = prmdsl.infer(key_and_door(4_000, labels, lambda rng: rng.normal(5, 2), losing=0.2))
    taking, opening, waiting = rules_of(result)
    assert taking == "q0 on key -> q1"
    assert opening.startswith("q1 on door -> q0 reward normal(")
    assert numbers_in(opening) == pytest.approx([5, 2], abs=0.35)
    assert re.fullmatch(r"q1 on not key -> \S+: q0 \| else: stay", waiting)
    assert numbers_in(waiting) == pytest.approx([0.2], abs=0.04)


@pytest.mark.parametrize(
    ("kind", "again", "rain"),
    [("delay", "restart", "advance"), ("penalty", "advance", "hold"), ("end", "hold", "restart")],
)
@pytest.mark.usefixtures("short_search")
def test_a_sure_time_out_is_recovered(kind, again, rain):
    machine, rng = machines.timer(kind, 9, again, rain), np.random.default_rng(0)
    trace = machines.trace(machine, 2_000, rng, 200, shares=[0.7, 0.1, 0.1, 0.1])
    result = prmdsl.infer(trace)
    assert machines.is_equivalent(machine, result.machine)
    assert (result.states, result.log_likelihood) == (len(machine.rules) + (kind == "end"), 0)
    assert len(rules_of(result)) <= 6


@pytest.mark.usefixtures("short_search")
def test_a_time_out_whose_length_is_open_says_so():
    """`door` pays on the 10th step after `key`, and not on the 15th."""
    waits = [1, 2, 4, 6, 8, 9, 14, 15, 17, 20, 25] * 6
    episodes = [[("door", 0), ("key", 0), *[("", 0)] * n, ("door", int(n < 10))] for n in waits]
    result = prmdsl.infer([[step for episode in episodes for step in episode]])
    assert "q1 could time out after 10 to 14 steps." in result.machine
    assert prmdsl.infer(episodes, states=4).states <= 4


@pytest.mark.usefixtures("short_search")
@pytest.mark.filterwarnings("ignore:a machine with no memory")
def test_a_clock_that_the_last_steps_refute_is_dropped():
    def episode(length):
        return [("coin", 1), *[("", 0)] * length, ("", 0, True)]

    assert "# after 10 steps" in prmdsl.infer([episode(8)] * 8).machine
    assert "clock" not in prmdsl.infer([episode(8)] * 8 + [episode(12)]).machine


def test_states_that_one_long_sequence_tells_apart_are_recovered():
    """Only the whole code opens the lock. Each episode tries a prefix, a label and a suffix."""
    code, labels = [0, 1, 2, 2, 0, 3, 1, 1, 3, 0], range(4)
    target = [[(q + 1) % 10 if x == code[q] else 0 for x in labels] for q in range(10)]
    machine = machines.deterministic(target, np.outer(np.arange(10) == 9, np.eye(4)[0]))
    episodes = []
    for before, label, after in itertools.product(range(10), labels, range(10)):
        state, episode = 0, []
        for x in [*code[:before], label, *code[after:]]:
            ((_, state, reward),) = machine.rules[state][x]
            episode.append((machine.labels[x], reward))
        episodes.append(episode)
    assert machines.is_equivalent(machine, prmdsl.infer(episodes * 2).machine)


def test_a_random_reward_is_not_taken_for_a_random_transition():
    result = prmdsl.infer(key_and_door(2_000, pay=lambda rng: int(rng.random() < 0.3)))
    taking, opening = rules_of(result)
    assert taking == "q0 on key -> q1"
    assert opening.startswith("q1 on door -> q0 reward bernoulli(")


def test_guards_leave_out_what_does_not_matter():
    labels = [
        f"{a} {b} {c}" for a in ("", "key", "door") for b in ("", "rain") for c in ("", "wind")
    ]
    assert rules_of(prmdsl.infer(key_and_door(2_000, labels))) == [
        "q0 on key -> q1",
        "q1 on door -> q0 reward 1",
    ]


def test_propositions_that_do_not_matter_are_left_out():
    rng, has_key, rewards = np.random.default_rng(0), False, []
    columns = {name: rng.random(1_500) < 0.3 for name in ("key", "door", "u", "v", "w", "x")}
    for key, door in zip(columns["key"], columns["door"], strict=True):
        rewards.append(int(has_key and door))
        has_key = not door if has_key else key
    result = prmdsl.infer(columns | {"reward": rewards})
    assert rules_of(result) == ["q0 on key -> q1", "q1 on door -> q0 reward 1"]
    assert ("q0", "door key u v w x") in result.untested


def test_a_large_reward_stands_out_from_a_noisy_cost():
    rng, (episode,) = np.random.default_rng(0), key_and_door(1_000, ["", "door"] * 5 + ["key"])
    noisy = [(label, rng.normal(10, 1) if paid else rng.normal(-1, 0.1)) for label, paid in episode]
    taking, opening, waiting = rules_of(prmdsl.infer([noisy]))
    assert numbers_in(opening) == pytest.approx([10, 1], abs=0.4)
    assert waiting.startswith("on any -> stay")
    assert numbers_in(taking) == numbers_in(waiting) == pytest.approx([-1, 0.1], abs=0.01)


def test_a_step_at_which_episodes_are_cut_leaves_its_target_untested():
    pairs = [[(a, 0), (b, int(a + b == "ab"))] for a in "abc" for b in "abc"]
    result = prmdsl.infer(pairs * 20)
    assert rules_of(result) == ["q0 on a -> q1", "q1 on b -> stay reward 1"]
    assert result.untested == [("q1", "a"), ("q1", "b"), ("q1", "c")]


def test_rewards_that_ignore_history_give_one_state():
    rng = np.random.default_rng(0)
    coins = Machine(["a", "b"], [[[(0.3, 0, 1), (0.7, 0, 0)], [(1, 0, 0)]]])
    result = prmdsl.infer(machines.trace(coins, 1_500, rng))
    (rule,) = rules_of(result)
    assert rule.startswith("on a -> stay reward bernoulli(")
    assert numbers_in(rule) == pytest.approx([0.3], abs=0.05)
    assert result.held_out_log_likelihood == result.memoryless_held_out_log_likelihood < 0


def test_the_number_of_cores_changes_nothing(monkeypatch):
    traces, results = key_and_door(400, losing=0.3), []
    for cores in (1, 2):
        monkeypatch.setattr(inferred_machine, "usable_cores", lambda cores=cores: cores)
        results.append(prmdsl.infer(traces, seed=3))
    assert results[0] == results[1]
    assert results[0].states == 2


def test_what_was_seldom_or_never_seen_is_marked():
    task = [("key", 0), ("door", 1), ("door", 0), ("door", 0), ("key", 0), ("key", 0), ("door", 1)]
    result = prmdsl.infer([task] * 30 + [[("coin", 5), *task]] * 3)
    assert result.untested == [("q0", "coin"), ("q1", "coin")]
    assert re.search(r"on coin +-> stay reward 5 +# only 3 steps", result.machine)
    assert "# Never tested:\n#   q1 on {coin}\n" in result.machine


def test_an_open_start_stays_open_in_a_random_machine():
    """`c` leads from both states to the first, so the trace cannot tell where it began."""
    rules = [[[(0.9, q, 1 - q), (0.1, 1 - q, 1)], [(1, 1 - q, 0)], [(1, 0, 0)]] for q in (0, 1)]
    trace = machines.trace(Machine(["a", "b", "c"], rules), 1_000, np.random.default_rng(0))
    result = prmdsl.infer({"label": ["c", *trace["label"]], "reward": [0, *trace["reward"]]})
    assert "start state = q0 if bernoulli(0.5) else q1" in result.machine
    assert machines.loaded(result.machine).states == 2


@pytest.mark.parametrize("start", [0, 1])
def test_the_controller_earns_whichever_start_the_trace_hides(start):
    """Each state pays on one label for ever, and `b` leads from both to the same."""
    target, reward = np.array([[0, 1, 0, 0], [1, 1, 0, 1]]), np.eye(4)[2:]
    order = [start, 1 - start]
    machine = machines.deterministic(target[order] ^ start, reward[order])
    trace = machines.trace(machine, 500, np.random.default_rng(0))
    first = trace["label"].index("b")
    result = prmdsl.infer({name: column[first:] for name, column in trace.items()})
    assert machines.share_of_optimum(machine, result.machine) > 0.99


@pytest.mark.parametrize(
    "name", ["stay", "on", "got-key", "2nd", '}#"->', "q0", "state", "é", "ended"]
)
@pytest.mark.filterwarnings("ignore:a label needs a name")
def test_a_label_never_becomes_syntax(name):
    result = prmdsl.infer(
        [[(name, 0), ("door", 1, True)], [("door", 0), (name, 0), (name, 0)]] * 30
    )
    used = result.renamed.get(name, name)
    rules = [[[(1, 1, 0)], [(1, 0, 0)]], [[(1, 1, 0)], [(1, END, 1)]]]
    assert machines.is_equivalent(Machine([used, "door"], rules), result.machine)


def test_the_states_are_limited():
    counter = [[("tick", int(step % 4 == 3)) for step in range(200)]]
    assert prmdsl.infer(counter).states == 4
    assert prmdsl.infer(counter, states=1).states == 1
    assert prmdsl.infer(counter, states=3).states <= 3


@pytest.mark.parametrize(
    ("traces", "options", "message"),
    [
        ([[("a", 0)] * 9], {}, "every reward in these 9 steps is 0"),
        ([[("a", 1, True)]], {"states": 1}, "allow at least 2"),
        ([[("a", 1)]], {"states": 0}, "states"),
        ([[("a", 1)]], {"seed": -1}, "seed"),
    ],
)
def test_what_gives_no_machine_gives_a_message(traces, options, message):
    with pytest.raises(prmdsl.PrmdslError, match=message):
        prmdsl.infer(traces, **options)


def test_the_command_writes_what_python_gives(tmp_path):
    (episode,), log, file = key_and_door(300), tmp_path / "log.csv", tmp_path / "found.prm"
    log.write_text("label,reward\n" + "".join(f"{label},{reward}\n" for label, reward in episode))
    result = prmdsl.infer([episode])
    assert invoke("infer", log).stdout == result.machine
    assert invoke_json("infer", log, "-o", file) == result.as_json()
    assert file.read_text() == result.machine
    assert "log.csv" in invoke("infer", log, "-o", log, code=2).output
    assert log.read_text().startswith("label")


def test_a_learners_machine_is_revised_when_new_steps_refute_it():
    rng, whole = np.random.default_rng(0), read_traces(key_and_door(500))
    labels, starts = (*whole.labels, ("unseen",)), whole.starts
    unpaid = Traces(labels, whole.label, 0 * whole.reward, whole.terminated, starts)
    first = reinfer(unpaid, None, rng)
    second = reinfer(
        Traces(labels, whole.label, whole.reward, whole.terminated, starts), first, rng
    )
    assert (len(first.belief), len(second.belief), second.log_likelihood) == (1, 2, 0)
    outcomes = second.outcomes()
    assert outcomes.target.tolist() == [0, 0, 1, 0, 1, 0, 1, 1]
    assert outcomes.reward.tolist() == [0, 0, 0, 0, 0, 1, 0, 0]
    assert not second.machine.steps[:, 3].any()
