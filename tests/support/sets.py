"""Confidence sets on their own: filling them from counts, and testing what they hold."""

import numpy as np
from scipy.special import rel_entr

from prmdsl.learners.counting.rows import add, new_rows
from prmdsl.support.arrays import members


def empty_rows(count, outcomes, share):
    """`count` rows to learn, and a last one that is known, to stand for the machine."""
    exact = np.arange(count + 1) == count
    shares, starts = np.full(count + 1, -np.log(share)), np.zeros(count + 2, int)
    return new_rows(np.full(count + 1, outcomes), shares, exact, starts, np.zeros(0), np.zeros(0))


def seen(rows, row, outcome, times):
    known = np.full(len(row), len(rows.size) - 1)
    sightings = np.column_stack([row, outcome, known, 0 * known]).astype(np.int64)
    return add(rows, sightings, np.asarray(times, np.int64), np.zeros(len(row)))[0]


def fitted(confidence, counts, share):
    """One row, fitted when it had seen each of its outcomes once, and again with all the counts."""
    counts = np.asarray(counts)
    rows, outcome = empty_rows(1, len(counts), share), np.flatnonzero(counts)
    for times in (counts[outcome].clip(max=1), counts[outcome] - 1):
        rows = seen(rows, 0 * outcome, outcome, times)
        confidence.fit(rows, 0)
    return rows


def spread(rows, field, chosen, outcomes, fill=0.0):
    """A field of the pool, with a column for each outcome."""
    row, place = members(np.r_[0, rows.size[chosen].cumsum()], np.arange(len(chosen)))
    entry = rows.start[chosen][row] + place - np.searchsorted(row, row)
    table = np.zeros((len(chosen), outcomes)) + fill
    table[row, rows.outcome[entry]] = getattr(rows, field)[entry]
    return table


def holds(kind, rows, chosen, truth, scale=1.0):
    """Whether the set of each chosen row, shrunk by `scale`, holds its truth."""
    outcomes = truth.shape[-1]
    centre = spread(rows, "weight", chosen, outcomes)
    if kind == "l1":
        return np.abs(centre - truth).sum(axis=1) <= scale * rows.radius[chosen]
    if kind == "kl":
        inside = rel_entr(centre, truth).sum(axis=1) <= scale * rows.radius[chosen]
        return inside & ((truth * (centre == 0)).sum(axis=1) <= rows.unseen[chosen] + 1e-12)
    low = spread(rows, "low", chosen, outcomes)
    high = spread(rows, "high", chosen, outcomes, rows.unseen[chosen, None])
    error = (truth - centre) / scale
    return ((low - centre <= error) & (error <= high - centre)).all(axis=1)
