"""Gives the model's names a legal, distinct spelling in PRISM's one namespace."""

import re
import unicodedata

from prmdsl.language.program import Label, Program
from prmdsl.language.terms import Variable

_RESERVED = re.compile(
    r"""
    [ACEFGHIPRSTUWX] | [PRT](min|max){1,2} | LRA(min|max)? | MP
    | bool | clock | const | ctmc | ctmdp | deadlock | double | dtmc | filter | formula | func
    | global | init | int | invariant | label | lts | ma | mdp | module | nondeterministic
    | observables? | player | pomdp | popta | prob | probabilistic | pta | rate | rewards | smg
    | stochastic | system | time | steps | rew | multi | quantile | true | false
    | (min|max){1,2} | floor | ceil | round | pow | mod | log | sqrt | sin | cos
    | atLeastOneOf | atMostOneOf | exactlyOneOf
    """,
    re.VERBOSE,
)


def _spellable(name: str) -> str:
    letters = (c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c))
    plain = "".join(c if re.fullmatch(r"\w", c, re.ASCII) else f"u{ord(c):04x}" for c in letters)
    # Storm takes these for the end of a block even in the middle of a name.
    return re.sub(r"end(?=init|invariant|module|observables|player|rewards|system)", "end_", plain)


class Namespace:
    def __init__(self) -> None:
        self._taken: set[str] = set()
        self._next_suffix: dict[str, int] = {}
        # What a property means by each of the model's names: its first owner.
        self.by_model_name: dict[str, str] = {}
        self.renamings: list[str] = []

    def fresh(self, wish: str) -> str:
        stem = _spellable(wish)
        name = stem = f"my_{stem}" if _RESERVED.fullmatch(stem) else stem
        while name in self._taken:
            self._next_suffix[stem] = self._next_suffix.get(stem, 1) + 1
            name = f"{stem}_{self._next_suffix[stem]}"
        self._taken.add(name)
        return name

    def assign(self, wishes: list[tuple[str, str]]) -> list[str]:
        """Spells each (role, name). The names that are legal as they stand go first."""
        spelled: dict[int, str] = {}
        for index, (_, name) in enumerate(wishes):
            if (
                name not in self._taken
                and name == _spellable(name)
                and not _RESERVED.fullmatch(name)
            ):
                spelled[index] = self.fresh(name)
        for index, (role, name) in enumerate(wishes):
            if index not in spelled:
                spelled[index] = self.fresh(name)
                self.renamings.append(f"{role} {ascii(name)[1:-1]} is {spelled[index]}")
            self.by_model_name.setdefault(name, spelled[index])
        return [spelled[index] for index in range(len(wishes))]


def reads_state_alone(label: Label, program: Program) -> bool:
    return not any(s.after or s.variable is program.action for s in label.condition.reads)


class Names:
    """PRISM keeps quoted labels apart from identifiers, so there are two namespaces."""

    def __init__(self, program: Program) -> None:
        self.identifiers, self.quoted = Namespace(), Namespace()
        sides = {"the world's": program.world, "the machine's": program.machine}
        owned = [(side, v) for side, automaton in sides.items() for v in automaton.variables]
        values = [(f"{side} value", name) for side, v in owned for name in v.values]
        actions = [("the action", name) for name in program.action.values]
        variables = [(f"{side} variable", variable.name) for side, variable in owned]
        spelled = iter(self.identifiers.assign([*variables, *values, *actions]))
        self.variable: dict[Variable, str] = {v: next(spelled) for _, v in owned}
        self.values = {v: [next(spelled) for _ in v.values] for _, v in owned}
        self.actions = list(spelled)

        on_states = [label for label in program.labels if reads_state_alone(label, program)]
        wishes = [("the label", label.variable.name) for label in on_states]
        quoted = iter(self.quoted.assign(wishes + [(f"the label of {r}", n) for r, n in values]))
        self.label = {label: next(quoted) for label in on_states}
        self.value_labels = {v: [next(quoted) for _ in v.values] for _, v in owned}
