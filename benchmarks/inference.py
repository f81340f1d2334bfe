"""Measures `prmdsl.infer` on generated machines, beside AALpy's RPNI and IOAlergia.

    pip install aalpy
    python benchmarks/inference.py [--dot-models FOLDER] [--scale X] [PART...]

FOLDER is `DotModels` in a checkout of AALpy. The parts are deterministic, probabilistic, public
and growth, which are timed, and recovery, which runs only when it is named and takes some minutes.
`--scale` multiplies the number of generated machines.
"""

import argparse
import signal
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from aalpy.learning_algs import run_Alergia, run_GSM
from aalpy.utils import load_automaton_from_file
from common import HERE, duration, print_header, print_row

import prmdsl

sys.path.append(str(HERE.parent))
from tests.inference import machines

EPISODE = 100
# Of the empty label, `door`, `key` and `rain`.
TIMER_SHARES = [0.88, 0.04, 0.04, 0.04]
# AALpy has this many seconds of CPU time for one machine.
CAP = 5
PUBLIC = [
    "Bluetooth/CC2650",
    "TLS/OpenSSL_1.0.2_server_regular",
    "TCP/TCP_Linux_Client",
    "MQTT/mosquitto__two_client_will_retain",
    "TCP/tcp_server_ubuntu_trans",
]


def timed(work, *arguments):
    started = time.perf_counter()
    return work(*arguments), time.perf_counter() - started


def ours(trace):
    return prmdsl.infer(trace).machine


def _episodes(trace):
    episodes = {}
    for label, reward, number in zip(
        trace["label"], trace["reward"], trace["episode"], strict=True
    ):
        episodes.setdefault(number, []).append((label, reward))
    return list(episodes.values())


def _give_up(*_):
    raise TimeoutError


def _peer(learn, outcomes, trace):
    """The text of AALpy's machine, or None if it ran out of time or has over 200 states."""
    signal.signal(signal.SIGVTALRM, _give_up)
    signal.setitimer(signal.ITIMER_VIRTUAL, CAP)
    try:
        automaton = learn(_episodes(trace))
    except TimeoutError:
        return None
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
    if len(automaton.states) > 200:
        return None
    labels = sorted(set(trace["label"]))
    return as_machine(automaton, labels, outcomes).text()


def as_machine(automaton, labels, outcomes):
    """A state stays put on a label for which it has no transition."""
    start = automaton.initial_state
    states = [start, *(state for state in automaton.states if state is not start)]
    rules = [
        [
            [(p, states.index(target), reward) for target, reward, p in outcomes(state, label)]
            if state.transitions.get(label)
            else [(1.0, number, 0.0)]
            for label in labels
        ]
        for number, state in enumerate(states)
    ]
    return machines.Machine(labels, rules)


def rpni(trace):
    def learn(episodes):
        return run_GSM(episodes, output_behavior="mealy", data_format="io_traces")

    return _peer(learn, lambda state, x: [(state.transitions[x], state.output_fun[x], 1.0)], trace)


def io_alergia(trace):
    return _peer(
        lambda data: run_Alergia(data, "smm"), lambda state, x: state.transitions[x], trace
    )


def _cells(results):
    """From pairs of a success and a time."""
    wins, times = zip(*results, strict=True)
    spread = f"{np.median(times):.1f} s, {max(times):.1f} s"
    return f"{sum(wins)} of {len(wins)}", spread


def _recovers(method, machine, trace, any_start=False):
    text, seconds = timed(method, trace)
    return bool(text) and machines.is_equivalent(machine, text, any_start), seconds


def recovery(options):
    """Every other machine gives one trace, and the rest episodes."""

    def sure(number, rng, episode, large=False):
        family = list(machines.FAMILIES)[number % len(machines.FAMILIES)]
        states = rng.integers(12, 17) if large else rng.integers(2, 9)
        machine = machines.random_deterministic(family, states, rng.integers(2, 7), rng)
        trace = machines.trace(machine, 100_000 if large else 20_000, rng, episode)
        return machines.is_equivalent(machine, ours(trace), episode is None)

    def random(number, rng, episode):
        machine = machines.random_probabilistic(2 + number % 5, rng.integers(2, 5), rng)
        text = ours(machines.trace(machine, 20_000, rng, episode))
        return machines.share_of_optimum(machine, text) >= 0.98

    def sure_timer(number, rng, episode):
        effects = rng.choice(["advance", "restart", "hold"], 2)
        machine = machines.timer(machines.TIMERS[number % 5], rng.integers(8, 21), *effects)
        trace = machines.trace(machine, 20_000, rng, episode, shares=TIMER_SHARES)
        return machines.is_equivalent(machine, ours(trace), episode is None)

    def random_timer(_, rng, episode):
        rate, machine = 1 / rng.integers(8, 21), machines.timer("deadline", 1, "hold", "hold")
        machine.rules[1][0] = [(rate, 0, 0), (1 - rate, 1, 0)]
        trace = machines.trace(machine, 2_000, rng, episode, shares=TIMER_SHARES)
        return "clock" not in ours(trace)

    print_header("Machines", "Labels", "Success", "Succeeded")
    for row, (name, steps, success, case, count) in enumerate(
        [
            ("Deterministic, 2 to 8 states", 20_000, "equivalent", sure, 100),
            (
                "Deterministic, 12 to 16 states",
                100_000,
                "equivalent",
                partial(sure, large=True),
                30,
            ),
            ("Probabilistic, 2 to 6 states", 20_000, "within 2% of the hidden optimum", random, 40),
            ("Sure time-outs of 8 to 20 steps", 20_000, "equivalent", sure_timer, 15),
            ("Random time-outs with those means", 2_000, "no clock", random_timer, 10),
        ]
    ):
        wins = []
        for number in range(max(1, round(count * options.scale))):
            rng, started = np.random.default_rng([2026, row, number]), time.process_time()
            wins.append(case(number, rng, EPISODE if number % 2 else None))
            print(name, number, wins[-1], f"{time.process_time() - started:.1f} s", file=sys.stderr)
        print_row(name, f"{steps:,}", success, f"{sum(wins)} of {len(wins)}")


def deterministic(options):
    print_header(
        *("Family", "States", "Labels", "Recovered from one trace", "From episodes"),
        *("Time: median, most", "RPNI, from episodes", "Time"),
    )
    for sizes, steps, count in ((range(2, 9), 20_000, 7), (range(12, 17), 100_000, 2)):
        for number, family in enumerate(machines.FAMILIES):
            single, episodic, peer = [], [], []
            for seed in range(max(1, round(count * options.scale))):
                rng = np.random.default_rng([steps, number, seed])
                states = sizes[-1 - (3 * seed) % len(sizes)]
                machine = machines.random_deterministic(family, states, rng.integers(2, 7), rng)
                single.append(_recovers(ours, machine, machines.trace(machine, steps, rng), True))
                trace = machines.trace(machine, steps, rng, EPISODE)
                episodic.append(_recovers(ours, machine, trace))
                peer.append(_recovers(rpni, machine, trace))
            print_row(
                *(family, f"{sizes[0]} to {sizes[-1]}", f"{steps:,}", _cells(single)[0]),
                *(_cells(episodic)[0], _cells(single + episodic)[1], *_cells(peer)),
            )


def probabilistic(options):
    cases = [(ours, None), (ours, EPISODE), (io_alergia, EPISODE)]
    results = [[] for _ in cases]
    for seed in range(max(1, round(10 * options.scale))):
        rng = np.random.default_rng([1, seed])
        machine = machines.random_probabilistic(2 + seed % 5, rng.integers(2, 5), rng)
        traces = {size: machines.trace(machine, 20_000, rng, size) for size in (None, EPISODE)}
        for (method, size), found in zip(cases, results, strict=True):
            text, seconds = timed(method, traces[size])
            share = machines.share_of_optimum(machine, text) if text else 0
            found.append((share >= 0.98, seconds))
    print_header("Method", "Within 2% of the hidden optimum", "Time: median, most")
    names = ("`infer`, from one trace", "`infer`, from episodes", "IOAlergia, from episodes")
    for name, found in zip(names, results, strict=True):
        print_row(name, *_cells(found))


def _public_machine(path):
    """Each input is a label, and each output a whole number."""
    automaton, numbers = load_automaton_from_file(path, "mealy"), {}

    def outcomes(state, label):
        reward = numbers.setdefault(state.output_fun[label], float(len(numbers)))
        return [(state.transitions[label], reward, 1.0)]

    machine = as_machine(automaton, sorted(automaton.get_input_alphabet()), outcomes)
    return machine._replace(labels=[f"input_{n:02}" for n in range(len(machine.labels))])


def _share_mispredicted(machine, text):
    """Of the rewards of 20,000 fresh steps, by a run of the inferred machine."""
    inferred, rng, wrong = machines.loaded(text), np.random.default_rng(1), []
    for episode in _episodes(machines.trace(machine, 20_000, rng, 20)):
        state = int(inferred.initial.likeliest)
        for label, reward in episode:
            state, paid, _ = inferred.step(state, (label,), rng)
            wrong.append(paid != reward)
    return np.mean(wrong)


def _tables(machine):
    """The target and the reward of each rule."""
    _, target, reward = np.array(machine.rules)[:, :, 0].transpose(2, 0, 1)
    return target.astype(int), reward


def _visited(target, inputs):
    """The state before each input, for each table of targets and each episode."""
    states = np.zeros((len(target), *inputs.shape), int)
    for step in range(1, inputs.shape[1]):
        before = np.arange(len(target))[:, None], states[:, :, step - 1], inputs[:, step - 1]
        states[:, :, step] = target[before]
    return states


def _inputs(machine, spread):
    """5,000 episodes of 20 random inputs. If `spread`, each first goes to a random state."""
    rng, target = np.random.default_rng(0), _tables(machine)[0]
    inputs, paths, order = rng.integers(target.shape[1], size=(5_000, 20)), {0: []}, [0]
    for state in order:
        for label, successor in enumerate(target[state].tolist()):
            if successor not in paths:
                paths[successor] = [*paths[state], label]
                order.append(successor)
    for episode in inputs if spread else ():
        path = paths[rng.integers(len(target))]
        episode[: len(path)] = path
    return inputs


def _open_rules(machine, inputs):
    """The number of rules that could have another target, with no reward of the traces changed."""
    (target, reward), count = _tables(machine), 0
    states = _visited(target[None], inputs)[0]
    for state, label in np.ndindex(target.shape):
        used = ((states == state) & (inputs == label)).any(1)
        rivals = np.tile(target, (len(target), 1, 1))
        rivals[:, state, label] = np.arange(len(target))
        paid = reward[_visited(rivals, inputs[used]), inputs[used]]
        count += (paid == reward[states[used], inputs[used]]).all((1, 2)).sum() > 1
    return count


def public(options):
    if not options.dot_models:
        return
    print_header("Machine", "States", "Episodes", "Open rules", "`infer`", "Time", "RPNI", "Time")
    for name in PUBLIC:
        machine = _public_machine(options.dot_models / f"{name}.dot")
        target, reward = _tables(machine)
        for spread in (False, True):
            inputs, cells = _inputs(machine, spread), []
            trace = {
                "label": np.array(machine.labels)[inputs].ravel().tolist(),
                "reward": reward[_visited(target[None], inputs)[0], inputs].ravel().tolist(),
                "episode": np.indices(inputs.shape)[0].ravel().tolist(),
            }
            for method in (ours, rpni):
                text, seconds = timed(method, trace)
                verdict = "no result"
                if text:
                    verdict = "exact"
                    if not machines.is_equivalent(machine, text):
                        verdict = f"{_share_mispredicted(machine, text):.2%} wrong"
                    verdict = f"{machines.loaded(text).states} states, {verdict}"
                cells += [verdict, duration(seconds)]
            open_rules = _open_rules(machine, inputs)
            kind = "spread" if spread else "random"
            print_row(f"`{name}`", len(target), kind, f"{open_rules} of {target.size}", *cells)
            if not open_rules:
                break


def growth(_):
    rng, sizes = np.random.default_rng(2), (10**4, 10**5, 10**6)
    print_header("Machine", *(f"{size:,} steps" for size in sizes))
    for name, machine in (
        ("sticky, 8 states", machines.random_deterministic("sticky", 8, 4, rng)),
        ("probabilistic, 6 states", machines.random_probabilistic(6, 4, rng)),
    ):
        times = [timed(ours, machines.trace(machine, size, rng))[1] for size in sizes]
        print_row(name, *map(duration, times))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (deterministic, probabilistic, public, growth)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parts["recovery"] = recovery
    parser.add_argument("--dot-models", type=Path)
    parser.add_argument("--scale", type=float, default=1)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    ours(
        machines.trace(
            machines.random_probabilistic(2, 2, np.random.default_rng(0)),
            500,
            np.random.default_rng(0),
        )
    )
    for name in arguments.parts:
        parts[name](arguments)
