"""Solves the MDPs among PRISM's own examples as worlds, beside Storm. docs/performance.md has it.

python benchmarks/prism_examples.py PRISM_CHECKOUT/prism-examples/mdps
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import stormpy
from common import duration, geometric_mean, print_header, print_row, seconds

import prmdsl
from prmdsl.model.importers.prism_program import for_storm


def time_until(goal, structure, sign):
    return f"terminal {goal}\nreward {sign}{structure}"


def probability_of(goal):
    return f"terminal {goal}\nreward 1 if next({goal}) else 0"


# The file, its constants, the property, and the same as declarations. A minus negates a cost.
CASES = [
    ("consensus/coin4.nm", {"K": 4}, 'R{"steps"}min=? [ F "finished" ]',
     time_until("finished", "steps", "-")),
    ("consensus/coin4.nm", {"K": 4}, 'Pmax=? [ F "finished" & !"agree" ]',
     probability_of("finished and not agree")),
    ("csma/csma3_2.nm", {}, 'R{"time"}max=? [ F "all_delivered" ]',
     time_until("all_delivered", "time", "")),
    ("csma/csma2_6.nm", {}, 'R{"time"}min=? [ F "all_delivered" ]',
     time_until("all_delivered", "time", "-")),
    ("firewire/impl/firewire.nm", {"delay": 36, "fast": 0.5},
     'R{"time"}max=? [ F (s1=8 & s2=7) | (s1=7 & s2=8) ]',
     time_until("(s1 == 8 and s2 == 7) or (s1 == 7 and s2 == 8)", "time", "")),
    ("leader_async/leader6.nm", {}, 'Rmax=? [ F "elected" ]',
     time_until("elected", "rewards", "")),
    ("phil/nofair/phil-nofair5.nm", {}, 'R{"num_steps"}max=? [ F "eat" ]',
     time_until("eat", "num_steps", "")),
    ("wlan/wlan4.nm", {"TRANS_TIME_MAX": 10}, 'R{"time"}min=? [ F s1=12 & s2=12 ]',
     time_until("s1 == 12 and s2 == 12", "time", "-")),
    ("wlan/wlan3_collide.nm", {"TRANS_TIME_MAX": 10, "COL": 4}, "Pmax=? [ F col=4 ]",
     probability_of("col == 4")),
    ("zeroconf/zeroconf.nm", {"N": 1000, "K": 2, "err": 0.1, "reset": False},
     "Pmax=? [ F l=4 & ip=1 ]", probability_of("l == 4 and ip == 1")),
]  # fmt: skip


def storm_program(path, constants):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, path.name).write_text(for_storm(path.read_text()))
        program = stormpy.parse_prism_program(Path(folder, path.name))
    if constants:
        given = ",".join(f"{name}={str(value).lower()}" for name, value in constants.items())
        program = stormpy.instantiate_constants(program, given)[0]
    return program


def storm_model(path, constants, formula):
    program = storm_program(path, constants)
    asked = stormpy.parse_property(formula, program)
    return stormpy.build_model(program, asked), asked


def storm_value(model, asked):
    result = stormpy.model_checking(model, asked, only_initial_states=True)
    return result.get_value(model.initial_states[0])


def timed(work, *arguments):
    started = time.perf_counter()
    result = work(*arguments)
    return time.perf_counter() - started, result


def one_round(path, constants, formula, text):
    """Each side solves a model that it has just built, so neither has results to reuse."""
    loading, model = timed(prmdsl.loads, f'world "{path}"\n{text}', constants)
    solving, solution = timed(prmdsl.solve, model)
    whole = seconds(lambda: stormpy.build_model(storm_program(path, constants)))
    building, built = timed(storm_model, path, constants, formula)
    checking, theirs = timed(storm_value, *built)
    assert abs(abs(solution.value) - theirs) <= 1e-5 * theirs, (solution.value, theirs)
    return (loading, whole, building, solving, checking), len(model.closed), abs(solution.value)


def measure(path, constants, formula, text):
    rounds = [one_round(path, constants, formula, text) for _ in range(3)]
    loading, whole, building, solving, checking = np.min([times for times, *_ in rounds], axis=0)
    _, states, value = rounds[0]
    ratios = loading / whole, loading / building, solving / checking
    print_row(
        path.stem,
        f"`{formula.partition('=?')[0]}`",
        f"{states:,}",
        f"{value:.8g}",
        duration(loading),
        f"{ratios[0]:.1f}x",
        f"{ratios[1]:.1f}x",
        duration(solving),
        f"{ratios[2]:.2f}x",
    )
    return ratios


if __name__ == "__main__":
    print_header(
        "Program",
        "Property",
        "States",
        "Value",
        "`load`",
        "Over Storm's build",
        "Over its build for the property",
        "`solve`",
        "Over Storm's check",
    )
    found = [measure(Path(sys.argv[1], file), *rest) for file, *rest in CASES]
    whole, building, checking = (geometric_mean(ratios) for ratios in zip(*found, strict=True))
    means = f"{whole:.1f}x", f"{building:.1f}x", "", f"{checking:.2f}x"
    print_row("geometric mean", "", "", "", "", *means)
