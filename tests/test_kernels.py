"""The kernels also run uncompiled, and keep within their arrays."""

import json
import math
import os
import subprocess
import sys

import numpy as np
import pytest
from scipy import special

from prmdsl.learners.model_based.confidence_sets.log_gamma import log_gamma
from prmdsl.support import interpreting, jit
from tests.support.models import ROOT

PROGRAM = """
import json, prmdsl, tests.conftest
from prmdsl.numerics import choices
from prmdsl.numerics.linear import preconditioners
from prmdsl.numerics.linear import multigrid
from tests.learners.test_planning import RING
from tests.support.models import load

figures = [
    prmdsl.learn(model, name, 150, unknown_rewards=True).gap_regret
    for model in (prmdsl.loads(RING), load("warm_up"))
    for name in ("ucrl-prm-l1", "ucrl-prm-b", "ucrl-prm-kl")
]
figures.append(prmdsl.analyze(load("door")).diameter)
choices.SMALL_STATES = multigrid._COARSEST = 3
preconditioners._MOST_PRODUCTS[preconditioners.Preconditioner.INCOMPLETE_LU] = 1
preconditioners.is_thin = lambda _: False
print(json.dumps([*figures, prmdsl.solve(load("courier")).gain]))
"""


def figures(**environment):
    command = [sys.executable, "-c", PROGRAM]
    return json.loads(subprocess.check_output(command, cwd=ROOT, env=os.environ | environment))


@pytest.fixture(scope="module")
def compiled_figures():
    return figures()


@pytest.mark.parametrize("variable", ["NUMBA_DISABLE_JIT", "NUMBA_BOUNDSCHECK"])
def test_the_figures_are_the_same(variable, compiled_figures):
    assert figures(**{variable: "1"}) == pytest.approx(compiled_figures, rel=1e-9)


def add_logarithms(numbers, total):
    for number in numbers:
        interpreting.check_time()
        total[0] += math.log(number)
        total[1] += 1
    return total[1]


def test_a_lazy_kernel_is_interpreted_until_python_fails_or_is_too_slow(monkeypatch, tmp_path):
    def archives():
        return len(list(tmp_path.rglob("*.zip")))

    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(interpreting, "_SECONDS", 0.05)
    failing, slow = jit.lazy_kernel(add_logarithms), jit.lazy_kernel(add_logarithms)
    total = np.zeros(2)
    with interpreting.interpreting(True):
        assert (slow(np.ones(2), total), failing(np.ones(3), total), archives()) == (2, 5, 0)
        assert (failing(np.array([1.0, 1.0, 0.0]), total), archives()) == (8, 1)
        assert total[0] == -math.inf
        assert (slow(np.ones(10**6, int), total), archives()) == (8 + 10**6, 2)


def test_log_gamma():
    numbers = np.concatenate([np.arange(1, 80) / 2, np.geomspace(40, 1e15, 30)])
    expected = pytest.approx(special.gammaln(numbers), rel=1e-14, abs=3e-14)
    assert np.array([log_gamma(x) for x in numbers]) == expected
