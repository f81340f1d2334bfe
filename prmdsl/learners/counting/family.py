"""The learners. Each is a line here: what it knows, its kind of optimism, and its episodes."""

from typing import NamedTuple

from prmdsl.learners.counting.layout import Knowledge
from prmdsl.learners.counting.optimism import Optimism, nested
from prmdsl.learners.counting.posterior import NO_SET
from prmdsl.learners.counting.sets.bernstein import BERNSTEIN
from prmdsl.learners.counting.sets.kl import KL
from prmdsl.learners.counting.sets.l1 import L1
from prmdsl.learners.counting.surrogates import BERNSTEIN_SURROGATE, L1_SURROGATE


class Recipe(NamedTuple):
    """An episode ends when some row's visits have grown by the share `growth`; 1 is doubling."""

    knowledge: Knowledge
    optimism: Optimism
    growth: float = 1.0
    samples: bool = False


_L1, _BERNSTEIN, _KL = nested(L1), nested(BERNSTEIN), nested(KL)
_EAGER = 0.125

RECIPES = {
    "ucrl-prm-l1": Recipe("structure", L1_SURROGATE),
    "ucrl-prm-b": Recipe("structure", BERNSTEIN_SURROGATE),
    "ucrl-prm-l1-nested": Recipe("structure", _L1),
    "ucrl-prm-kl": Recipe("structure", _KL, _EAGER),
    "ucrl-rm-l1": Recipe("machine", _L1),
    "ucrl-rm-b": Recipe("machine", _BERNSTEIN),
    "ucrl-rm-kl": Recipe("machine", _KL, _EAGER),
    "ucrl2": Recipe("flat", _L1),
    "ucrl2-b": Recipe("flat", _BERNSTEIN),
    "ucrl2-kl": Recipe("flat", _KL, _EAGER),
    "psrl-prm": Recipe("structure", nested(NO_SET), samples=True),
}
