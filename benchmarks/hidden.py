"""`solve --hidden` beside Storm's methods for POMDPs, and against its own targets.

    python benchmarks/hidden.py [storm] [bundled] [large]

Times are CPU seconds, or for `large` the clock's, without loading or compiling. Storm gets the
export, and is not charged for building it, nor for finding the settings that it needs.
"""

import multiprocessing
import re
import sys
import tempfile
import time
import warnings
from pathlib import Path

import stormpy
import stormpy.pomdp
from common import MODELS, duration, print_header, print_row
from hidden_models import family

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


def timed(work):
    started = time.process_time()
    return work(), time.process_time() - started


def width(low, high):
    return max(high - low, 0) / max(min(abs(low), abs(high)), 1e-12)


def ours(model):
    """The relative gap and the seconds. A quick solve is timed again, now that all is compiled."""
    for _ in range(2):
        found, seconds = timed(lambda: prmdsl.solve(model, hidden=True, gap=GAP))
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


def large(seed=3):
    print_header("Machine", "Objective", "World", "Gap", "Time", "Controller's states")
    warehouse = prmdsl.load(MODELS / "warehouse.prm", {"N": 32, "K": 16})
    prmdsl.solve(warehouse, hidden=True, gap=0.1)  # To compile the kernels.
    models = [(*names, prmdsl.loads(text)) for *names, text in family(seed, 32)]
    for *names, model in [("`warehouse`", "average", "its own", warehouse), *models]:
        started = time.perf_counter()
        found = prmdsl.solve(model, hidden=True, gap=0.01)
        gap, seconds = (
            width(*(found.gain_bounds or found.value_bounds)),
            time.perf_counter() - started,
        )
        print_row(
            *(x.replace("_", " ") for x in names),
            show(gap),
            duration(seconds),
            found.controller_states,
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {"storm": beside_storm, "bundled": bundled, "large": large}
    for part in sys.argv[1:] or parts:
        parts[part]()
