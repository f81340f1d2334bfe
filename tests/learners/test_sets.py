import functools
import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq, minimize

from prmdsl.learners.model_based.confidence_sets import refit
from prmdsl.learners.model_based.confidence_sets.bernstein import Bernstein
from prmdsl.learners.model_based.confidence_sets.kl import KL
from prmdsl.learners.model_based.confidence_sets.l1 import L1
from prmdsl.learners.model_based.confidence_sets.mixture import Mixture, fill_best_probabilities
from prmdsl.learners.model_based.confidence_sets.rewards import reward_radius, variance_radius
from prmdsl.learners.model_based.posterior import PRIOR_MASS, sample_model
from prmdsl.learners.model_based.value_vectors import find_top, new_scratch, new_values, rank
from tests.support.oracles import best_in_box, best_in_l1_ball
from tests.support.sets import empty_counts, fitted, holds, seen, spread

FIRST = np.array([0])


@st.composite
def cases(draw):
    generator = np.random.default_rng(draw(st.integers(0, 10**6)))
    size = draw(st.integers(2, 12))
    truth = generator.dirichlet(np.full(size, draw(st.sampled_from([0.1, 0.3, 3]))))
    tally = generator.multinomial(draw(st.sampled_from([1, 3, 10, 50, 400, 10**4, 10**6])), truth)
    values = generator.random(size).round(draw(st.sampled_from([1, 3, 9])))
    return tally, values


def maximum(sets, counts, value, tolerance=1e-9):
    values, scratch = new_values(1, len(value), ranked=True), new_scratch(len(value))
    values.value[0], scratch.tolerance[0] = value, tolerance
    find_top(values, 0)
    rank(values.ranking, values.value[0], 0)
    return sets.maximum(counts, 0, values, 0, scratch)


def test_the_l1_radius():
    expected = math.sqrt(2 / 100 * 1.01 * math.log(math.sqrt(101) * 6 / 0.05))
    assert fitted(L1, [30, 70, 0], 0.05)[1].radius[0] == pytest.approx(expected, rel=1e-14)
    wide = math.sqrt(2 / 100 * 1.01 * (math.log(2**5000 - 2) + math.log(math.sqrt(101) / 0.05)))
    assert fitted(L1, [100] + [0] * 4999, 0.05)[1].radius[0] == pytest.approx(wide, rel=1e-14)


@pytest.mark.parametrize("confidence", [L1, KL])
def test_fit_says_when_a_set_still_allows_everything(confidence):
    for tally, narrows in (([1, 0, 1], False), ([200, 0, 100], True)):
        counts, sets = fitted(confidence, tally, 0.05)
        assert sets.fit(counts, 0) == narrows
        assert (maximum(sets, counts, np.array([0, 1, 0.5])) < 1) == narrows


def test_the_bernstein_interval():
    counts, sets = fitted(Bernstein, [30, 70], 4 * 0.05)  # Each of the four ends gets 0.05.
    entry = counts.start[0]
    assert (sets.low[entry], sets.high[entry]) == pytest.approx((0.109880, 0.577703), abs=1e-6)
    b = 11.683265
    root = brentq(lambda x: x - math.sqrt(2 * x * (1 - x) * b / 100) - b / 300, 0, 1)
    assert sets.unseen[0] == pytest.approx(root, abs=1e-6)


def test_the_kl_radius_and_cap():
    share = 0.05 * (1 / 6) / (5 / 6) / 2  # K = 2 of m = 5, halved between the ball and the cap.
    mixture = 2 * math.factorial(31) * math.factorial(71) / math.factorial(103)
    threshold = 30 * math.log(0.3) + 70 * math.log(0.7) - math.log(mixture * share)
    _, sets = fitted(KL, [31, 0, 71, 0, 0], 0.05)
    assert sets.radius[0] == pytest.approx(threshold / 100, rel=1e-12)
    assert sets.cap[0] == pytest.approx(1 - share ** (1 / 100), rel=1e-12)


@pytest.mark.parametrize("size", [1, 2, 3])
def test_the_kl_mixture_is_a_distribution_over_patterns_of_repeats(size):
    """So its ratio to the truth's likelihood of those patterns is a supermartingale."""
    patterns = {tuple(map(d.index, d)) for d in itertools.product(range(size), repeat=6)}
    total = 0
    for pattern in patterns:
        tally = np.unique(pattern, return_counts=True)[1]
        ways = math.perm(size, len(tally)) * math.factorial(size - 1)
        mixture = ways * math.prod(map(math.factorial, tally)) / math.factorial(5 + size)
        total += mixture
        if len(tally) == size > 1:
            repeats = tally[tally > 1] - 1
            level = math.log(size * (size + 1) * size / (size + 1) / 0.1)
            threshold = repeats @ np.log(repeats / repeats.sum()) - math.log(mixture) + level
            assert fitted(KL, tally, 0.1)[1].radius[0] * (6 - size) == pytest.approx(threshold)
    assert total == pytest.approx(1)


@given(cases())
def test_the_l1_maximum_is_that_of_a_linear_program(case):
    tally, values = case
    counts, sets = fitted(L1, tally, 0.01)
    expected = best_in_l1_ball(values, tally / tally.sum(), sets.radius[0])
    assert maximum(sets, counts, values) == pytest.approx(expected, abs=1e-7)


@given(cases())
def test_the_bernstein_maximum_is_that_of_a_linear_program(case):
    tally, values = case
    counts, sets = fitted(Bernstein, tally, 0.01)
    low = spread(counts, sets.low, FIRST, len(tally))[0]
    high = spread(counts, sets.high, FIRST, len(tally), sets.unseen[0])[0]
    assert maximum(sets, counts, values) == pytest.approx(best_in_box(values, low, high), abs=1e-7)


def best_in_kl_set(sets, counts, values):
    """By SLSQP, over log x for the weighted outcomes, which keeps tiny ones well scaled."""
    weight, radius = spread(counts, counts.weight, FIRST, len(values))[0], sets.radius[0]
    if radius == np.inf:
        return values.max()
    p, own, other = weight[weight > 0], values[weight > 0], values[weight == 0].max(initial=-1)
    cap = getattr(sets, "cap", [1])[0] if (weight == 0).any() else 0
    unit = np.sqrt(min(radius, 1) / p)

    def mass(y):
        return p * np.exp(y * unit)

    def spare(y):
        return 1 - mass(y).sum()

    # The spare mass may go to any weighted outcome, and up to the cap, to the others.
    def value(y):
        sent = y[-1] * cap
        return mass(y[:-1]) @ own + sent * other + (spare(y[:-1]) - sent) * own.max()

    result = minimize(
        lambda y: -value(y) / unit.min(),
        np.r_[-radius / 2 / unit, 0],
        method="SLSQP",
        bounds=[*((None, -np.log(share) / u) for share, u in zip(p, unit, strict=True)), (0, 1)],
        constraints=[
            {"type": "ineq", "fun": lambda y: 1 + p @ (y[:-1] * unit) / radius},
            {"type": "ineq", "fun": lambda y: (spare(y[:-1]) - y[-1] * cap) / min(radius, 1)},
        ],
        options={"ftol": 1e-13, "maxiter": 1000},
    )
    return value(result.x)


@given(cases())
def test_the_kl_maximum_is_that_of_a_general_optimiser(case):
    tally, values = case
    counts, sets = fitted(KL, tally, 0.01)
    assert maximum(sets, counts, values) == pytest.approx(
        best_in_kl_set(sets, counts, values), abs=1e-6
    )


@given(cases())
def test_the_mixtures_best_probabilities_attain_the_maximum_of_a_general_optimiser(case):
    tally, values = case
    counts, sets = fitted(Mixture, tally, 0.01)
    best, scratch, probabilities = (
        maximum(sets, counts, values),
        new_scratch(len(values)),
        0 * values,
    )
    assert best == pytest.approx(best_in_kl_set(sets, counts, values), abs=1e-6)
    fill_best_probabilities(sets, counts, 0, values, values.max(), scratch, probabilities)
    assert (probabilities.sum(), probabilities @ values) == pytest.approx((1, best), abs=1e-6)
    assert holds(sets, counts, FIRST, probabilities, scale=1.001)


def test_the_mixtures_radius():
    record = math.prod((0.5 + k) for n in (3, 7) for k in range(n))
    record /= math.prod(1.5 + k for k in range(10))
    bound = 3 * math.log(0.3) + 7 * math.log(0.7) - math.log(record * 0.05)
    assert fitted(Mixture, [3, 0, 7], 0.05)[1].radius[0] == pytest.approx(bound / 10, rel=1e-12)


@given(cases(), st.sampled_from([1e-5, 1e-3, 0.05]))
def test_a_coarse_kl_maximum_errs_upwards_within_its_tolerance(case, tolerance):
    tally, values = case
    counts, sets = fitted(KL, tally, 0.01)
    excess = maximum(sets, counts, values, tolerance) - maximum(sets, counts, values, 1e-12)
    assert -1e-10 <= excess <= tolerance


DELTA, SEQUENCES, STEPS = 0.1, 1500, 400
TRUTHS = [(0.5, 0.5), (0.6, 0.25, 0.14, 0.01, 0.0), (0.97, 0.03, 0.0, 0.0)]


@functools.cache
def failure_rates(kind, truth):
    """How many sequences ever leave the set, and the set with a quarter of its radius."""
    generator = np.random.default_rng(0)
    counts, every = empty_counts(SEQUENCES, len(truth), DELTA), np.arange(SEQUENCES)
    visits, failed = np.zeros(SEQUENCES + 1, np.int64), np.zeros((2, SEQUENCES), bool)
    sets = kind.empty(counts)
    for _ in range(STEPS):
        counts = seen(
            counts, every, generator.choice(len(truth), SEQUENCES, p=truth), np.ones(SEQUENCES)
        )
        sets = sets.for_pool(counts)
        refit(sets, tuple(counts), visits)
        failed |= [~holds(sets, counts, every, np.array(truth), scale) for scale in (1, 0.25)]
    return failed.mean(axis=1)


@pytest.mark.parametrize("truth", TRUTHS)
@pytest.mark.parametrize("kind", [L1, Bernstein, KL, Mixture])
def test_sets_hold_the_truth_at_all_times(kind, truth):
    assert failure_rates(kind, truth)[0] <= DELTA


@pytest.mark.parametrize("kind", [L1, Bernstein, KL, Mixture])
def test_that_test_fails_with_a_quarter_of_the_radius(kind):
    assert failure_rates(kind, TRUTHS[1])[1] > DELTA


@pytest.mark.parametrize("noise", ["bernoulli", "normal"])
def test_the_reward_radius_holds_the_mean_and_a_quarter_of_it_does_not(noise):
    generator, shape = np.random.default_rng(0), (SEQUENCES, STEPS)
    draws = (
        generator.integers(2, size=shape) - 0.5
        if noise == "bernoulli"
        else generator.normal(0, 0.5, shape)
    )
    visits = np.arange(1, STEPS + 1)
    errors = np.abs(draws.cumsum(axis=1) / visits) / [
        reward_radius(n, 0.5, -math.log(DELTA)) for n in visits
    ]
    assert (errors > 1).any(axis=1).mean() <= DELTA < (errors > 0.25).any(axis=1).mean()


def test_posterior_samples_have_the_moments_of_the_dirichlet():
    count, tally = 40_000, np.array([3, 0, 1, 0, 0])
    counts, every = empty_counts(count, 5, 0.1), np.arange(count)
    for outcome in (2, 0):
        counts = seen(counts, every, np.full(count, outcome), np.full(count, tally[outcome]))
    sample = sample_model(counts, np.random.default_rng(0))
    draws = np.zeros((count, 5))
    np.add.at(draws, (np.repeat(every, sample.size[:-1]), sample.outcome), sample.weight)
    mean = (tally + PRIOR_MASS / 5) / (4 + PRIOR_MASS)
    assert draws.mean(axis=0) == pytest.approx(mean, abs=0.005)
    assert draws.var(axis=0) == pytest.approx(mean * (1 - mean) / (5 + PRIOR_MASS), rel=0.1)


@pytest.mark.parametrize("chance", [0.05, 0.5, 0.97])
def test_the_variance_radius_holds_the_mean_and_a_quarter_of_it_does_not(chance):
    """The highest reward is 1. The others are 0, and very seldom 30 is taken off."""
    rng, visits = np.random.default_rng(0), np.geomspace(1, 3000, 25).astype(int)
    rewards = (rng.random((100, 3000)) < chance) - 30 * (rng.random((100, 3000)) < 1e-4)
    means = rewards.cumsum(axis=1)[:, visits - 1] / visits
    spreads = ((rewards**2).cumsum(axis=1)[:, visits - 1] - visits * means**2).clip(min=0)
    radii = np.vectorize(variance_radius)(visits, 1 - means, spreads, -math.log(DELTA))
    errors = chance - 30e-4 - means
    assert (errors > radii).any(axis=1).mean() <= DELTA
    assert (errors > radii / 4).any(axis=1).mean() > DELTA
    assert variance_radius(10**5, 1.0, 0.0, -math.log(DELTA)) < 1e-4
