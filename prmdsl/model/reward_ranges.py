"""Cuts the rewards of a step into ranges that tell its possible distributions apart."""

import itertools
import math
import statistics
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from prmdsl.language.distribution_names import DISTRIBUTIONS
from prmdsl.support.arrays import Floats
from prmdsl.support.errors import InputError

BERNOULLI, UNIFORM, BETA, NORMAL = map(
    list(DISTRIBUTIONS).index, ("bernoulli", "uniform", "beta", "normal")
)
# A distribution's kind and its two parameters, as in `Rewards`.
Part: TypeAlias = tuple[int, float, float]

# Two rewards that differ by less than this share of their size look the same.
_RESOLUTION = 1e-12
# A continuous distribution is cut at this many quantiles, unless more are asked for.
FEW_CUTS = 5
_MOST_PARTS = 2
# A density is bounded piece by piece within each range, and more finely if the ranges are finer.
_PIECES_FOR_A_CUT, _MOST_PIECES = 32, 2000


class Component(NamedTuple):
    """A sure amount plus independent continuous parts. With no part it is an atom."""

    shift: float
    parts: tuple[Part, ...]


Mixture: TypeAlias = dict[Component, float]


def mixture_of(sure: float, parts: Iterable[Part]) -> Mixture:
    """The distribution of a sum of independent rewards."""
    shifts, continuous, variance = {0.0: 1.0}, [], 0.0
    for kind, first, second in parts:
        if kind == BERNOULLI:
            before, shifts = shifts, {shift: p * (1 - first) for shift, p in shifts.items()}
            for shift, p in before.items():
                shifts[shift + 1] = shifts.get(shift + 1, 0) + p * first
        elif kind == BETA:
            continuous.append((BETA, first, second))
        else:
            sure += first
            if kind == UNIFORM and second > first:
                continuous.append((UNIFORM, 0.0, second - first))
            elif kind == NORMAL:
                variance += second**2
    if variance:
        continuous.append((NORMAL, 0.0, math.sqrt(variance)))
    rest = tuple(sorted(continuous))
    return {Component(sure + shift, rest): p for shift, p in shifts.items() if p > 0}


def _frozen(part: Part) -> Any:
    from scipy import stats  # Slow to import.

    return {UNIFORM: stats.uniform, BETA: stats.beta, NORMAL: stats.norm}[part[0]](*part[1:])


def _at_most(component: Component, cuts: Floats) -> Floats:
    """The distribution function."""
    if not component.parts:
        return np.asarray(component.shift <= cuts, float)
    if len(component.parts) > _MOST_PARTS:
        raise InputError(
            f"the controller reads a reward that adds more than {_MOST_PARTS} continuous "
            "distributions, so what it earns cannot be found exactly"
        )
    *others, last = map(_frozen, component.parts)
    if not others:
        return np.asarray(last.cdf(cuts - component.shift))
    from scipy.integrate import quad_vec

    def given(quantile: float) -> Any:
        return last.cdf(cuts - component.shift - others[0].ppf(quantile))

    return np.asarray(quad_vec(given, 0, 1, epsabs=1e-12, epsrel=0)[0].clip(0, 1))


def range_probabilities(mixture: Mixture, cuts: Sequence[float]) -> Floats:
    if not cuts:
        return np.ones(1)
    places = np.array(cuts)
    at_most = np.array([_at_most(component, places) for component in mixture])
    return np.asarray(list(mixture.values()) @ np.diff(at_most, prepend=0, append=1).clip(min=0))


def _apart(first: float, second: float) -> bool:
    return abs(first - second) > _RESOLUTION * max(abs(first), abs(second))


def cuts_between(mixtures: Sequence[Mixture], count: int = FEW_CUTS) -> tuple[float, ...]:
    """Each atom gets a range of its own. Two continuous components get `count` cuts each."""
    components = {component for mixture in mixtures for component in mixture}
    atoms = sorted(shift for shift, parts in components if not parts)
    if len(atoms) == len(components):
        return tuple((a + b) / 2 for a, b in itertools.pairwise(atoms) if _apart(a, b))
    if any(len(parts) > _MOST_PARTS for _, parts in components):
        return ()
    cuts = {atom + side * _RESOLUTION * max(abs(atom), 1) for atom in atoms for side in (-1, 1)}
    count = max(FEW_CUTS, min(count, 2 * count // (len(components) - len(atoms))))
    normal = statistics.NormalDist()
    quantiles = [normal.cdf(z) for z in np.linspace(-1, 1, count) * (0.5 + math.log(count))]
    for shift, parts in components:
        if parts:
            places = shift + sum(_frozen(part).ppf([0, *quantiles, 1]) for part in parts)
            cuts.update(filter(math.isfinite, np.asarray(places).tolist()))
    return tuple(sorted(cuts))


def is_continuous(mixtures: Iterable[Mixture]) -> bool:
    return any(component.parts for mixture in mixtures for component in mixture)


def _density_bounds(component: Component, knots: Floats) -> tuple[Floats, Floats]:
    """The least and the greatest density between neighbouring knots, or looser bounds."""
    first, last = knots[:, :-1] - component.shift, knots[:, 1:] - component.shift
    (kind, a, b), *others = component.parts
    if not others:  # It is monotone on each side of its turning point.
        turn = (a - 1) / (a + b - 2) if kind == BETA and a + b != 2 else 0.0
        densities = _frozen((kind, a, b)).pdf([first, last, np.clip(turn, first, last)])
        return densities.min(axis=0).clip(max=1e300), densities.max(axis=0).clip(max=1e300)
    if kind == UNIFORM and len(others) == 1:
        cdf = _frozen(others[0]).cdf
        return (cdf(first) - cdf(last - b)).clip(min=0) / b, (cdf(last) - cdf(first - b)) / b
    return np.zeros(first.shape), np.full(first.shape, 1e300)


def _least_shares(components: list[Component], cuts: Floats, pieces: int) -> Floats:
    """By range and component, a lower bound on its share of the densities of them all."""
    least = np.zeros((len(cuts) + 1, len(components)))
    knots = cuts[:-1, None] + np.diff(cuts)[:, None] * np.linspace(1e-12, 1 - 1e-12, pieces + 1)
    low, high = np.stack([_density_bounds(component, knots) for component in components], axis=1)
    most = low + np.array([np.delete(high, k, axis=0).sum(axis=0) for k in range(len(high))])
    least[1:-1] = np.divide(low, most, out=np.zeros(low.shape), where=most > 0).min(axis=2).T
    return least


def dominating_signals(mixtures: Sequence[Mixture], count: int) -> Floats:
    """By mixture, the probabilities of finitely many signals that tell more than the reward does.

    Within a range, the components' shares of the density stay inside a small simplex. A signal for
    each of its corners is more informative in Blackwell's sense: the reward can be drawn from the
    signal alone. An atom is a signal of its own.
    """
    components = sorted({component for mixture in mixtures for component in mixture})
    weights = np.array([[mixture.get(c, 0.0) for c in components] for mixture in mixtures])
    is_atom = np.array([not parts for _, parts in components])
    smooth = [component for component in components if component.parts]
    if len(smooth) < 2 or not (cuts := cuts_between([dict.fromkeys(smooth, 1.0)], count)):
        return weights
    least = _least_shares(smooth, np.array(cuts), min(_PIECES_FOR_A_CUT * count, _MOST_PIECES))
    probabilities = np.array(
        [range_probabilities({component: 1.0}, cuts) for component in smooth]
    ).T
    with np.errstate(invalid="ignore"):  # Rounding must not put the mean outside the simplex.
        least = np.fmin(least, probabilities / probabilities.sum(axis=1, keepdims=True)) * (
            1 - 1e-9
        )
    rest = (probabilities - least * probabilities.sum(axis=1, keepdims=True)).clip(min=0)
    # By range, corner and component.
    table = (rest / (1 - least.sum(axis=1, keepdims=True)))[:, :, None] * least[:, None, :]
    table += rest[:, :, None] * np.eye(len(smooth))
    table = table.reshape(-1, len(smooth)) / table.sum(axis=(0, 1))
    return np.hstack([weights[:, is_atom], weights[:, ~is_atom] @ table[table.any(axis=1)].T])
