"""The optimistic learners: what each is told, its sets, its kind of optimism and its episodes."""

from prmdsl.learners.counting.learner import CountingLearner
from prmdsl.learners.counting.sets.bernstein import Bernstein
from prmdsl.learners.counting.sets.kl import KL
from prmdsl.learners.counting.sets.l1 import L1
from prmdsl.learners.counting.surrogates import BernsteinSurrogate, L1Surrogate

_EAGER = 0.125


class PrmL1(CountingLearner):
    sets_kind = L1
    optimism_kind = L1Surrogate


class PrmB(CountingLearner):
    sets_kind = Bernstein
    optimism_kind = BernsteinSurrogate


class PrmL1Nested(CountingLearner):
    sets_kind = L1


class PrmKL(CountingLearner):
    sets_kind = KL
    growth = _EAGER


class RmL1(CountingLearner):
    knowledge = "machine"
    sets_kind = L1


class RmB(CountingLearner):
    knowledge = "machine"
    sets_kind = Bernstein


class RmKL(CountingLearner):
    knowledge = "machine"
    sets_kind = KL
    growth = _EAGER


class FlatL1(CountingLearner):
    knowledge = "flat"
    sets_kind = L1


class FlatB(CountingLearner):
    knowledge = "flat"
    sets_kind = Bernstein


class FlatKL(CountingLearner):
    knowledge = "flat"
    sets_kind = KL
    growth = _EAGER
