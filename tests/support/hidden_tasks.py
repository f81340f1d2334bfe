"""Random tasks on random grids, for the learners that do not see the machine's state."""

import numpy as np

MOVES = {"up": "north", "right": "east", "down": "south", "left": "west"}
# What follows the machine. All but the first end when the task is done.
ENDINGS = {
    "endless": "",
    "discount": "discount 0.95",
    "costs": "reward -0.01",
    "horizon": "horizon 40",
    "only costs": "reward -1",
}


def _grid(rng, labels):
    """Walls stand only where both coordinates are odd, so every cell can be reached."""
    height, width = rng.integers(4, 8, 2)
    cells = np.full((height, width), ".")
    cells[1:-1:2, 1:-1:2] = rng.choice([".", "#"], cells[1:-1:2, 1:-1:2].shape)
    places = rng.choice(np.flatnonzero(cells == "."), len(labels) + 1, replace=False)
    cells.flat[places] = ["@", *labels.upper()]
    slip, ways = rng.choice([0, 0.05, 0.15]), [*MOVES.values()]
    lines = ['map """', *map("".join, cells), '"""', f"actions {', '.join(MOVES)}", "transitions {"]
    for index, action in enumerate(MOVES):
        aside = f"{slip}: move {ways[index - 1]} | {slip}: move {ways[index - 3]} | else: "
        lines.append(f"  on {action} -> {aside if slip else ''}move {ways[index]}")
    return [*lines, "}", "labels {", *(f'  {x}: next(at("{x.upper()}"))' for x in labels), "}"]


def random_task(seed, is_random, ending):
    """Two to five stages, with setbacks and short cuts. A random stage may fail with no sign."""
    rng = np.random.default_rng([seed, is_random, [*ENDINGS].index(ending)])
    labels, stages = "abcd"[: rng.integers(3, 5)], int(rng.integers(2, 6))
    lines = [*_grid(rng, labels), "machine {"]
    states = [f"q{stage}" for stage in range(stages)]
    if ending == "endless":
        lines.append(f"  states {', '.join(states)}")
        states.append("q0")
    else:
        states.append("done")
        lines += [f"  states {', '.join(states)}", "  terminal done"]
    unsure, before = rng.integers(stages) if is_random else None, None
    for stage in range(stages):
        label, other, *_ = (x for x in rng.permutation([*labels]) if x != before)
        outcome, before = states[stage + 1], label
        if stage == stages - 1 and ending != "only costs":
            outcome += " reward " + (rng.choice(["1", "bernoulli(0.7)"]) if is_random else "1")
        if stage == unsure or (is_random and rng.random() < 0.3):
            fallback = rng.choice(["stay", "stay", "q0"])
            outcome = f"{rng.choice([0.5, 0.7, 0.9])}: {outcome} | else: {fallback}"
        lines.append(f"  q{stage} on {label} -> {outcome}")
        if rng.random() < 0.4:
            lines.append(f"  q{stage} on {other} -> q{rng.integers(stages)}")
    return "\n".join([*lines, "}", ENDINGS[ending], ""])
