"""`solve --hidden` beside Storm's methods for POMDPs, and against its own targets.

    python benchmarks/hidden.py [storm] [bundled] [large]

Times are CPU seconds, without loading or compiling. Storm gets the export, and is not charged for
building it, nor for finding the settings that it needs.
"""

import multiprocessing
import random
import re
import sys
import tempfile
import time
import warnings
from pathlib import Path

import stormpy
import stormpy.pomdp
from common import MODELS, duration, print_header, print_row

import prmdsl

GAP, STORM_SECONDS = 1e-3, 6
# The average reward is beyond Storm, so the models that have it get a discount.
BESIDE_STORM = {
    "tiger": None,
    "gold_mine": None,
    "office/weak_coffee": None,
    "door": 0.99,
    "cookies": 0.99,
    "riverswim_patrol": 0.99,
    "laundry": 0.99,
    "office/deliver": 0.99,
    "warehouse": 0.99,
}
FLOOR = """
observations {
  x: 0..31
  y: 0..31
}
start x = 16, y = 16
actions left, right, up, down
let west = max(x - 1, 0)
let east = min(x + 1, 31)
let north = max(y - 1, 0)
let south = min(y + 1, 31)
transitions {
  on left  -> 0.8: x = west | 0.1: y = north | 0.1: y = south
  on right -> 0.8: x = east | 0.1: y = north | 0.1: y = south
  on up    -> 0.8: y = north | 0.1: x = west | 0.1: x = east
  on down  -> 0.8: y = south | 0.1: x = west | 0.1: x = east
}
"""
CELLS = {"a": (8, 8), "b": (24, 10), "c": (20, 25), "d": (7, 22), "e": (15, 14)}


def timed(work):
    started = time.process_time()
    return work(), time.process_time() - started


def width(low, high):
    return max(high - low, 0) / max(min(abs(low), abs(high)), 1e-12)


def ours(model, gap=GAP):
    """The relative gap and the seconds. A quick solve is timed again, now that all is compiled."""
    for _ in range(2):
        found, seconds = timed(lambda: prmdsl.solve(model, hidden=True, gap=gap))
        if seconds > 3:
            break
    return width(*(found.gain_bounds or found.value_bounds)), seconds


def show(gap):
    return "exact" if gap < 2e-9 else "infinite" if gap > 1e6 else f"{gap:.1e}"


def storm_side(text, is_upper, results):
    """Sends each bound with its seconds, for ever finer settings."""
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "model.prism")).write_text(text)
        program = stormpy.parse_prism_program(str(path))
    built = stormpy.build_model(program, options=stormpy.BuilderOptions(build_full=True))
    formula = stormpy.parse_property(re.search("-pf '(.*)'", text)[1])
    shift = float([*re.findall(r"minus (\S+)\.\n", text), 0][0])
    for level in range(1, 16):
        started = time.process_time()
        if is_upper:
            found = stormpy.pomdp.verify_with_belief_discretization(built, formula, 2**level)
        else:
            found = stormpy.pomdp.verify_with_belief_unfolding(
                built, formula, max_exploration_size=16 * 3**level
            )
        results.send((found.value - shift, time.process_time() - started))


def storm_bounds(text, is_upper, best):
    """Until one is as good as exact, or the time is up."""
    context = multiprocessing.get_context("spawn")
    received, results = context.Pipe(duplex=False)
    process = context.Process(target=storm_side, args=(text, is_upper, results))
    process.start()
    results.close()
    found, deadline = [], time.monotonic() + 60  # Until the first result.
    try:
        while received.poll(max(deadline - time.monotonic(), 0)):
            found.append(received.recv())
            deadline = min(deadline, time.monotonic() + STORM_SECONDS)
            if abs(found[-1][0] - best) < GAP / 10 * abs(best):
                break
    except EOFError:
        pass
    process.kill()
    process.join()
    return found


def beside_storm():
    print_header("Model", "Gap", "Time", "Storm's gap", "Storm's time")
    for name, discount in BESIDE_STORM.items():
        model = prmdsl.load(MODELS / f"{name}.prm", discount=discount)
        gap, seconds = ours(model)
        text, best = prmdsl.to_prism(model, hidden=True), prmdsl.solve(model, hidden=True).value
        lows, highs = (storm_bounds(text, is_upper, best) for is_upper in (False, True))
        pairs = [(width(low, high), a + b) for low, a in lows for high, b in highs]
        # Its quickest pair of runs that meets the gap, or else its closest.
        its_gap, its_seconds = min(pairs, key=lambda pair: (max(pair[0], GAP), pair[1]))
        print_row(f"`{name}`", show(gap), duration(seconds), show(its_gap), duration(its_seconds))


def bundled():
    found, ratios = [], []
    for path in sorted(path for path in MODELS.rglob("*.prm") if path.stem != "floor"):
        model = prmdsl.load(path)
        found.append((*ours(model), path.stem))
        if prmdsl.solve(model, hidden=True).is_state_known and len(model.closed) > 300:
            both = [
                min(timed(lambda m=model, x=x: prmdsl.solve(m, hidden=x))[1] for _ in range(5))
                for x in (True, False)
            ]
            ratios.append((both[0] / both[1], path.stem))
    (gap, _, widest), (_, seconds, slowest) = max(found), max(found, key=lambda row: row[1])
    print_header(f"Of {len(found)} bundled models", "Worst", "On")
    print_row("Gap", show(gap), f"`{widest}`")
    print_row("Time", duration(seconds), f"`{slowest}`")
    ratio, name = max(ratios)
    print_row(
        "Time over plain `solve`'s, where the state can be deduced", f"{ratio:.2f}", f"`{name}`"
    )


def at(x, y):
    return f"next(x) == {x} and next(y) == {y}"


def machine(states, *rules):
    return "\n".join(["machine {", f"states {states}", *rules, "}"])


def on_floor(*parts, places=None):
    places = {label: at(*cell) for label, cell in CELLS.items()} | (places or {})
    labels = [f"{label}: {place}" for label, place in places.items()]
    return "\n".join([FLOOR, "labels {", *labels, "}", *parts])


def on_graph(*parts):
    """Each action leads to two observations that look random."""
    moves = [
        f"on a{i} -> 0.8: o = ({k} * o + {i + 1}) % 1009 | else: o = (o * o + {k}) % 1009"
        for i, k in enumerate((2, 3, 5))
    ]
    labels = [f"{label}: next(o) == {200 * i + 77}" for i, label in enumerate(CELLS)]
    world = ["observations o: 0..1008", "actions a0, a1, a2", "transitions {", *moves, "}"]
    return "\n".join([*world, "labels {", *labels, "}", *parts])


def stages(*first, failure="stay"):
    rules = [
        f"k % 4 == {i} on {x} -> 0.8: k = k + 1 | else: {failure}" for i, x in enumerate("abcd")
    ]
    return machine("k: 0..15", *first, *rules)


def random_machine(seed):
    rng = random.Random(seed)
    rules = [
        f"q == {q} on {label} -> 0.8: q = {rng.randrange(16)} reward {int(rng.random() < 0.15)}"
        f" | else: q = {rng.randrange(16)}"
        for q in range(16)
        for label in "abcde"
        if rng.random() < 0.5
    ]
    return machine("q: 0..15", *rules)


def large_models():
    laps = stages("k == 15 on d -> k = 0 reward 1")
    pick_ups = machine(
        "has[4]: bool",
        *(f"on {x} -> 0.7: has[{i}] = true | else: stay" for i, x in enumerate("abcd")),
        "all(has) on e -> has[i] = false for i in 0..3 reward 1",
    )
    mines = machine(
        "rich[4]: bool",
        "start rich[i] = bernoulli(0.5) for i in 0..3",
        *(
            f"rich[{i}] on {x} -> 0.9: stay reward bernoulli(0.7) | else: rich[{i}] = false\n"
            f"on {x} -> stay reward bernoulli(0.1)"
            for i, x in enumerate("abcd")
        ),
        "on e -> rich[i] = bernoulli(0.5) for i in 0..3",
    )
    risky = stages(
        "terminal k == 15",
        "k == 14 on c -> 0.8: k = 15 reward 1 | else: stay",
        "k > 0 and k % 4 == 0 on d -> 0.1: k = 15 | else: stay",
        "k % 4 == 2 on b -> 0.1: k = 15 | else: stay",
    )
    battery = machine(
        "{\ncharge: 0..7\nloaded: bool\n}",
        "on e -> charge = 7",
        "charge > 0 on a -> loaded = true",
        "charge > 0 and loaded on d -> loaded = false reward 1",
        "charge > 0 on any -> 0.08: charge = charge - 1 | else: stay",
    )
    twice = {label: f"{at(x, y)} or {at(y + 3, 31 - x)}" for label, (x, y) in CELLS.items()}
    mud = "reward -0.01 if x > 10 and x < 22 and y % 8 > 1 else 0"
    rooms = {
        x: f"next(x) // 4 == {i // 4} and next(y) // 4 == {j // 4}" for x, (i, j) in CELLS.items()
    }
    texts = {
        "16 stages, each of which may fail": on_floor(laps),
        "The same once, with a cost for each step": on_floor(
            stages("terminal k == 15"), "reward -1"
        ),
        "The same with free steps, where a needless try may lose": on_floor(risky),
        "Stages in rooms of 16 cells": on_floor(laps, places=rooms),
        "Stages at two cells each, with costly mud": on_floor(laps, mud, places=twice),
        "4 pick-ups in any order, which may fail": on_floor(pick_ups),
        "The same, with a discount of 0.995": on_floor(pick_ups, "discount 0.995"),
        "The same, with a horizon of 200": on_floor(pick_ups, "horizon 200"),
        "The same on a random graph": on_graph(pick_ups),
        "4 mines with noisy yields, with a discount of 0.99": on_floor(mines, "discount 0.99"),
        "A battery that may drain in any step": on_floor(battery),
        "A random machine, with a discount of 0.99": on_floor(random_machine(0), "discount 0.99"),
        "The same, with the average reward": on_floor(random_machine(0)),
        "Another, with a discount of 0.999": on_floor(random_machine(1), "discount 0.999"),
        "Another, with the average reward and a dead end": on_floor(random_machine(2)),
    }
    yield "`warehouse`, 16 scans", prmdsl.load(MODELS / "warehouse.prm", {"N": 32, "K": 16})
    for name, text in texts.items():
        yield name, prmdsl.loads(text)


def large():
    print_header("16 states in a world of 1,024, `--gap 0.01`", "Gap", "Time")
    for name, model in large_models():
        gap, seconds = ours(model, 0.01)
        print_row(name, show(gap), duration(seconds))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {"storm": beside_storm, "bundled": bundled, "large": large}
    for part in sys.argv[1:] or parts:
        parts[part]()
