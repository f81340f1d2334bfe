"""Generates models with a hidden machine of 16 states, in worlds of about `side ** 2` observations.

A seed draws the layout and the probabilities. Five labels, `a` to `e`, mark places in the world.
"""

import random

LABELS = "abcde"


def _labels(places):
    return ["labels {", *(f"{x}: {place}" for x, place in zip(LABELS, places, strict=True)), "}"]


def _grid(side, slip, free="true"):
    def moves(name, ahead, *aside):
        outcomes = [f"{slip / 2}: {x}" for x in aside if slip]
        return f"on {name} -> " + " | ".join([*outcomes, f"else: {ahead}" if slip else ahead])

    def step(x, y):
        variable, to = ("x", x) if y == "y" else ("y", y)
        is_free = free.replace("X", f"({x})").replace("Y", f"({y})")
        return f"{variable} = {to} if {is_free} else {variable}"

    west, east = step("max(x - 1, 0)", "y"), step(f"min(x + 1, {side - 1})", "y")
    north, south = step("x", "max(y - 1, 0)"), step("x", f"min(y + 1, {side - 1})")
    return [
        f"observations {{\nx: 0..{side - 1}\ny: 0..{side - 1}\n}}",
        "actions left, right, up, down",
        "transitions {",
        moves("left", west, north, south),
        moves("right", east, north, south),
        moves("up", north, west, east),
        moves("down", south, west, east),
        "}",
    ]


def _cells(rng, side):
    """They avoid the middle, where `rooms` has its walls."""
    lines = [i for i in range(side) if i != side // 2]
    cells = rng.sample([(x, y) for x in lines for y in lines], len(LABELS))
    return _labels(f"next(x) == {x} and next(y) == {y}" for x, y in cells)


def floor(rng, side):
    return _grid(side, rng.choice([0.1, 0.2, 0.3])) + _cells(rng, side)


def regions(rng, side):
    """Each label marks a square of four cells. Every eighth row is mud, which costs a little."""
    squares = rng.sample([(x, y) for x in range(side // 2) for y in range(side // 2)], len(LABELS))
    labels = _labels(f"next(x) // 2 == {x} and next(y) // 2 == {y}" for x, y in squares)
    return [*_grid(side, 0.2), *labels, "reward -0.001 if y % 8 == 3 else 0"]


def rooms(rng, side):
    """Four rooms with a door in each wall, and no slipping."""
    middle, doors = side // 2, (side // 4, 3 * side // 4)
    free = " and ".join(
        f"({a} != {middle} or {b} == {doors[0]} or {b} == {doors[1]})" for a, b in ("XY", "YX")
    )
    return _grid(side, 0, free) + _cells(rng, side)


def ring(rng, side):
    """A long way round, with short cuts that skip a tenth of it."""
    size = side**2
    return [
        f"observations o: 0..{size - 1}",
        "actions back, ahead, skip",
        "transitions {",
        f"on back -> 0.9: o = (o + {size - 1}) % {size} | else: stay",
        f"on ahead -> 0.9: o = (o + 1) % {size} | else: stay",
        f"on skip -> 0.5: o = (o + {size // 10}) % {size} | else: stay",
        "}",
        *_labels(f"next(o) == {o}" for o in rng.sample(range(size), len(LABELS))),
    ]


def graph(rng, side):
    """Each action leads to two observations that look random."""
    size = side**2 + 1
    moves = [
        f"on a{i} -> 0.8: o = ({k} * o + {i + 1}) % {size} | else: o = (o * o + {k}) % {size}"
        for i, k in enumerate((1, 3, 7))
    ]
    world = [f"observations o: 0..{size - 1}", "actions a0, a1, a2", "transitions {", *moves, "}"]
    return world + _labels(f"next(o) == {o}" for o in rng.sample(range(size), len(LABELS)))


def stages(rng, ends):
    """Each of 15 stages may fail with no sign."""
    order, success = [rng.choice("abcd")], rng.choice([0.7, 0.8, 0.9])
    while len(order) < 15:
        order.append(rng.choice([x for x in "abcd" if x != order[-1]]))
    rules = [f"k == {k} on {x} -> {success}: k = k + 1 | else: stay" for k, x in enumerate(order)]
    if ends:
        return ["states k: 0..15", "terminal k == 15", *rules]
    return ["states k: 0..15", *rules, "k == 15 on e -> k = 0 reward 1"]


def pick_ups(rng, ends):
    """Four things in any order, each of which may slip from the hand."""
    rules = [
        f"on {x} -> {rng.choice([0.5, 0.7, 0.9])}: has[{i}] = true | else: stay"
        for i, x in enumerate("abcd")
    ]
    if ends:
        states = ["states {\nhas[4]: bool\ndone: bool\n}", "terminal done"]
        return [*states, *rules, "all(has) on e -> done = true"]
    home = "all(has) on e -> has[i] = false for i in 0..3 reward 1"
    return ["states has[4]: bool", *rules, home]


def mines(rng, ends):
    """Four mines with noisy yields, which run dry, and a place that draws them anew."""
    rules = [
        f"rich[{i}] on {x} -> 0.9: stay reward bernoulli({rng.choice([0.5, 0.7])})"
        f" | else: rich[{i}] = false\non {x} -> stay reward bernoulli(0.05)"
        for i, x in enumerate("abcd")
    ]
    anew = "rich[i] = bernoulli(0.5) for i in 0..3"
    return None if ends else ["states rich[4]: bool", f"start {anew}", *rules, f"on e -> {anew}"]


def battery(rng, ends):
    """The belief changes in every step."""
    rules = [
        "states {\ncharge: 0..7\nloaded: bool\n}",
        "on e -> charge = 7",
        "charge > 0 on a -> loaded = true",
        "charge > 0 and loaded on d -> loaded = false reward 1",
        f"charge > 0 on any -> {rng.choice([0.04, 0.08])}: charge = charge - 1 | else: stay",
    ]
    return None if ends else rules


def random_rules(rng, ends):
    """It may have dead ends."""
    rules = [
        f"q == {q} on {label} -> 0.8: q = {rng.randrange(16)} reward {int(rng.random() < 0.15)}"
        f" | else: q = {rng.randrange(16)}"
        for q in range(16)
        for label in LABELS
        if rng.random() < 0.5
    ]
    return None if ends else ["states q: 0..15", *rules]


WORLDS = (floor, rooms, ring, graph, regions)
MACHINES = (stages, pick_ups, mines, battery, random_rules)
OBJECTIVES = ("average", "discount", "horizon", "total")


def text_of(world, machine, objective, seed, side):
    """None if the machine has no such objective. A total is that of a cost for each step."""
    rng = random.Random(f"{world.__name__} {machine.__name__} {objective} {seed}")
    lines, rules = world(rng, side), machine(rng, objective == "total")
    last = {
        "discount": f"discount {rng.choice([0.99, 0.995, 0.999])}",
        "horizon": f"horizon {8 * side}",
        "total": "reward -1",
    }
    return rules and "\n".join([*lines, "machine {", *rules, "}", last.get(objective, ""), ""])


def family(seed, side):
    """Each machine with each of its objectives, in the worlds by turns."""
    for i, machine in enumerate(MACHINES):
        for j, objective in enumerate(OBJECTIVES):
            world = WORLDS[(i + j + seed) % len(WORLDS)]
            if text := text_of(world, machine, objective, seed, side):
                yield machine.__name__, objective, world.__name__, text
