"""The learners' names and descriptions, apart from their recipes so that help needs no Numba."""

from prmdsl.support.errors import InputError, suggest

LEARNERS = {
    "ucrl-prm-l1": "the paper's: L1 sets, one surrogate set on the product",
    "ucrl-prm-b": "the paper's: Bernstein sets, one surrogate set",
    "ucrl-prm-l1-nested": "ours: the paper's L1 sets, nested optimism",
    "ucrl-prm-kl": "ours: KL sets, nested optimism; least regret with a guarantee",
    "ucrl-rm-l1": "the paper's, told the machine: L1 sets",
    "ucrl-rm-b": "the paper's, told the machine: Bernstein sets",
    "ucrl-rm-kl": "ours, told the machine: KL sets",
    "ucrl2": "baseline, blind to the structure: L1 sets",
    "ucrl2-b": "baseline, blind to the structure: Bernstein sets",
    "ucrl2-kl": "baseline, blind to the structure: our KL sets",
    "psrl-prm": "ours: posterior sampling, with no guarantee",
}
CAPPED_PLANS = (
    "planning hit its cap on sweeps before reaching its precision: the model mixes slowly"
)
DEFAULT_LEARNERS = ("ucrl-prm-l1", "ucrl-prm-b", "ucrl-prm-kl")


def checked_learner(name: str) -> str:
    if name not in LEARNERS:
        raise InputError(f"unknown learner `{name}`; {suggest(str(name), LEARNERS, 'learners')}")
    return name
