"""Random models. Each expression is a pair: its text in the language, and in Python."""

from dataclasses import dataclass, field

from hypothesis import strategies as st

# Names that PRISM or Storm reserve, that begin like a keyword, or that are not ASCII.
# fmt: off
NAMES = [
    "A", "C", "E", "F", "G", "I", "P", "R", "S", "T", "U", "W", "X", "Pmax", "Rmin", "LRA",
    "clock", "const", "double", "dtmc", "endmodule", "endmodule_x", "filter", "formula", "func",
    "global", "init", "int", "label", "max", "min", "mdp", "module", "prob", "rate", "rewards",
    "system", "deadlock", "ma", "smg", "floor", "ceil", "time", "steps", "rew", "mod", "pow",
    "log", "round", "world", "reward_shifted", "online", "mapper", "stays", "next", "at",
    "café", "cafe", "größe", "状态", "_x", "minimum", "true_x", "floor1", "initial", "modules",
    "Fx", "labelled", "rewards2", "integer", "start", "o", "q", "s", "x", "y", "my_min",
    "maximal", "logs", "falsehood", "formula_1", "constant",
]
# fmt: on
ARRAY = "cell"


@dataclass
class Variable:
    name: str
    values: list  # integers, truth values or names
    start: object


@dataclass
class Outcome:
    probability: tuple | None
    updates: dict
    reward: tuple | None  # its text, and Python for its mean


@dataclass
class Rule:
    condition: tuple
    input: tuple
    outcomes: list


@dataclass
class Sketch:
    world: list
    actions: list
    world_rules: list
    labels: dict
    machine: list
    machine_rules: list
    # For the wider language: further declarations, and in Python what they mean.
    declarations: str = ""
    actions_text: str = ""
    lets: dict = field(default_factory=dict)
    available: str = "True"
    rewards: list = field(default_factory=list)
    drawn_start: dict = field(default_factory=dict)

    @property
    def text(self):
        labels = "".join(f"{name}: {pair[0]}\n" for name, pair in self.labels.items())
        return (
            f"{self.declarations}observations {_declared(self.world, self.drawn_start)}\n"
            f"actions {self.actions_text or ', '.join(self.actions)}\n"
            f"transitions {{\n{_written(self.world_rules)}}}\nlabels {{\n{labels}}}\n"
            f"machine {{\nstates {_declared(self.machine, {})}\n{_written(self.machine_rules)}}}\n"
        )

    def __repr__(self):
        return self.text


def _effects(updates):
    """The text for an array is its whole effect."""
    return ", ".join(x if name == ARRAY else f"{name} = {x}" for name, (x, _) in updates.items())


def _declared(variables, drawn):
    def domain(values):
        if isinstance(values[0], bool):
            return "bool"
        return ", ".join(values) if isinstance(values[0], str) else f"{values[0]}..{values[-1]}"

    def start(v):
        if v.name == ARRAY:
            return ", ".join(f"{ARRAY}[{i}] = {str(x).lower()}" for i, x in enumerate(v.start))
        return str(v.start).lower() if isinstance(v.start, bool) else v.start

    lines = "".join(
        f"{v.name}{f'[{len(v.start)}]' if v.name == ARRAY else ''}: {domain(v.values)}\n"
        for v in variables
    )
    starts = {v.name: (start(v), None) for v in variables} | drawn
    return f"{{\n{lines}}}\nstart {_effects(starts)}"


def _written(rules):
    def outcome(o):
        effects = _effects(o.updates) or "stay"
        weight = o.probability[0] if o.probability else "else"
        return f"{weight}: {effects}" + (f" reward {o.reward[0]}" if o.reward else "")

    return "".join(
        f"{r.condition[0]} on {r.input[0]} -> {' | '.join(map(outcome, r.outcomes))}\n"
        for r in rules
    )


def fill(template, *parts):
    return tuple(template.format(*(part[side] for part in parts)) for side in (0, 1))


class Scope:
    def __init__(self, random, variables, inputs, reads_next=False):
        self.random, self.variables, self.inputs = random, variables, inputs
        self.reads_next = reads_next

    def read(self, kind):
        variables = [v for v in self.variables if type(v.start) is kind]
        if not variables:
            return None, None
        v = self.random.choice(variables)
        if self.reads_next and self.random.randint(0, 1):
            return v, (f"next({v.name})", f"after[{v.name!r}]")
        return v, (v.name, f"now[{v.name!r}]")

    def pick(self, forms, depth):
        template, kinds = self.random.choice(forms)
        make = {"i": self.integer, "r": self.real, "b": self.truth}
        return fill(f"({template})", *(make[kind](depth - 1) for kind in kinds))

    def integer(self, depth=2):
        if depth <= 0 or not self.random.randint(0, 2):
            read = self.read(int)[1]
            return (
                read
                if read and self.random.randint(0, 3)
                else fill(f"({self.random.randint(-2, 4)})")
            )
        forms = [
            *((f"{{}} {op} {{}}", "ii") for op in "+-*"),
            *(
                (form, "i")
                for form in (
                    "{} // 2",
                    "{} // -3",
                    "{} % 3",
                    "{} % -2",
                    "abs({})",
                    "-{0} ** 2",
                    "(-{0}) ** 3",
                    "(-{0}) ** 4",
                    "(-1) ** ({} % 3)",
                )
            ),
            *(("min({}, {})", "ii"), ("max({}, {}, 0)", "ii"), ("{} if {} else {}", "ibi")),
            *(("floor({})", "r"), ("ceil({})", "r"), ("7 // {0} if {0} != 0 else 1", "i")),
            *(
                ("2 ** ({} % 3)", "i"),
                ("({} % 99 * 1000000007) % 5", "i"),
                ("{0} - ({1} - 1)", "ii"),
            ),
        ]
        return self.pick(forms, depth)

    def real(self, depth=2):
        forms = ["{} / 3", "{} * 0.1", "{} / -4", "sqrt(abs({}))", "{} * 0.7", "2 ** -({} % 3)"]
        forms += ["exp({} % 2) / 2", "log(abs({}) + 1)", "{} % 1.5"]
        return self.pick([(form, "i") for form in forms], max(depth, 1))

    def input(self):
        if not self.inputs or not self.random.randint(0, 4):
            return "any", "True"
        first, second = ((n, f"({n!r} in given)") for n in self.random.choices(self.inputs, k=2))
        return fill(
            self.random.choice(["{}", "{}", "not {}", "{} or {}", "{} and not {}"]), first, second
        )

    def truth(self, depth=2):
        choice = self.random.randint(0, 6)
        if choice == 0 and (read := self.read(bool)[1]):
            return read
        if choice == 1 and (named := self.read(str))[0]:
            value = self.random.choice(named[0].values)
            python = f"({named[1][1]} == {value!r})"
            bare = not named[1][0].startswith("next(") and self.random.randint(0, 1)
            return (f"({value} and true)" if bare else f"({named[1][0]} == {value})"), python
        if choice == 2:
            return fill("({})", self.input())
        forms = [(f"{{}} {op} {{}}", "ii") for op in ("==", "!=", "<", ">=")]
        forms += [("0 <= {} <= {}", "ii"), ("{} <= 0.3", "r"), ("{} == 1", "r"), ("{} > {}", "ri")]
        forms += [("{0} != 0 and 6 / {0} > 2", "i")]
        if depth > 0:
            forms += [("{} and {}", "bb"), ("{} or {}", "bb"), ("not {}", "b"), ("{} != {}", "bb")]
            forms += [("{} if {} else {}", "bbb")]
        return self.pick(forms, depth)

    def value_for(self, variable):
        values = variable.values
        if isinstance(values[0], bool):
            return self.truth(1)
        if isinstance(values[0], str):
            first, second = ((v, repr(v)) for v in self.random.choices(values, k=2))
            return fill("{} if {} else {}", first, self.truth(0), second)
        here = variable.name, f"now[{variable.name!r}]"
        forms = [
            f"({{1}}) % {len(values)} + {values[0]}",
            f"min(max({{1}}, {values[0]}), {values[-1]})",
        ]
        forms += [f"({{0}} + 1 - {values[0]}) % {len(values)} + {values[0]}"] * 2
        return fill(self.random.choice(forms), here, self.integer())

    def probabilities(self):
        varying = fill("({} % 4) / 4", self.integer(1))
        return self.random.choice(
            [
                [fill("1")],
                [fill("0.25"), None],
                [fill("1/3")] * 3,
                [fill("0.7"), fill("0.2"), fill("0.1"), None],
                [varying, None],
                [varying, fill("1 - {}", varying)],
                [fill("0.7 if {} else 0", self.truth(0)), fill("0.3"), None],
            ]
        )

    def reward(self):
        amount = fill("{} % 7 - 4", self.integer(1))
        return self.random.choice(
            [
                None,
                fill("-0.5"),
                fill("2"),
                amount,
                fill("({}) / 3", amount),
                ("bernoulli(0.3)", "0.3"),
                (f"uniform({amount[0]}, 5)", f"({amount[1]} + 5) / 2"),
                ("beta(1, 3)", "0.25"),
                (f"normal({amount[0]}, 2)", amount[1]),
            ]
        )

    def rule(self, pays, catch_all=False):
        outcomes = []
        for probability in self.probabilities():
            changed = [v for v in self.variables if self.random.randint(0, 2)]
            updates = {v.name: self.value_for(v) for v in changed}
            outcomes.append(Outcome(probability, updates, self.reward() if pays else None))
        always = "true", "True"
        if catch_all:
            return Rule(always, ("any", "True"), outcomes)
        return Rule(self.truth(1) if self.random.randint(0, 2) else always, self.input(), outcomes)


def _variables(random, names, most):
    variables = []
    for _ in range(random.randint(1, most)):
        low = random.randint(-2, 1)
        numbers = list(range(low, low + random.randint(1, 4)))
        values = random.choice([numbers, numbers, [False, True], [names.pop() for _ in range(3)]])
        variables.append(Variable(names.pop(), values, random.choice(values)))
    return variables


def sketch(random):
    # The two scopes draw from one list, so they often share a name.
    world_names, machine_names = random.sample(NAMES, len(NAMES)), random.sample(NAMES, len(NAMES))
    world, machine = _variables(random, world_names, 3), _variables(random, machine_names, 2)
    actions = [world_names.pop() for _ in range(random.randint(1, 2))]
    actions += ["stay", "move"][: random.randint(0, 2)]
    scope = Scope(random, world, actions)
    rules = [scope.rule(False) for _ in range(random.randint(0, 3))] + [scope.rule(False, True)]
    watching = Scope(random, world, actions, reads_next=random.randint(0, 1))
    labels = {machine_names.pop(): watching.truth() for _ in range(random.randint(1, 3))}
    scope = Scope(random, machine, list(labels))
    machine_rules = [scope.rule(True) for _ in range(random.randint(1, 4))]
    return Sketch(world, actions, rules, labels, machine, machine_rules)


sketches = st.randoms(use_true_random=True).map(sketch)
