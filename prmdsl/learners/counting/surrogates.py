"""The paper's optimism: one set around the product of the two estimates.

An outcome is a pair (q', o'), whose value is u(q', o') plus the reward of the label at o'.
"""

from prmdsl.learners.counting.optimism import Optimism, Work
from prmdsl.learners.counting.rows import Rows, entries
from prmdsl.learners.counting.sets import bernstein, l1
from prmdsl.support.jit import helper


@helper
def _look_l1(work: Work, following: int) -> float:
    return float(work.plan.reward[work.machine_row[following]] + work.bias.top[following])


@helper
def _worth_l1(work: Work, row: int) -> float:
    """The world's radius plus the machine's, weighted by how often each label follows."""
    plan, rows, bias, machine_row, ahead, scratch = work
    radius, size = rows.radius[row], 0
    if rows.size[row] == 0 or radius >= 2:
        return float(ahead.top[0])
    for entry in entries(rows, row):
        following, frequency = rows.outcome[entry], rows.weight[entry]
        step = machine_row[following]
        if rows.size[step] == 0:  # With no estimate, any centre will do: all lie within 2.
            radius += 2 * frequency
            scratch.key[size] = plan.reward[step] + bias.top[following]
            scratch.mass[size] = frequency
            size += 1
        radius += frequency * rows.radius[step]
        for inner in entries(rows, step):
            scratch.key[size] = plan.reward[step] + bias.value[following, rows.outcome[inner]]
            scratch.mass[size] = frequency * rows.weight[inner]
            size += 1
    return l1.shifted_mean(scratch, size, radius, ahead.top[0])


@helper
def _half_width(rows: Rows, entry: int) -> float:
    return float(max(rows.high[entry] - rows.weight[entry], rows.weight[entry] - rows.low[entry]))


@helper
def _look_bernstein(work: Work, following: int) -> float:
    """Where o' is unseen, (q', o') has room for hi(0) times its share, tau(q') + w(q')."""
    plan, rows, bias, machine_row, ahead, _ = work
    states = bias.value.shape[1]
    step, first = machine_row[following], following * states
    for state in range(states):
        ahead.value[0, first + state] = plan.reward[step] + bias.value[following, state]
        ahead.share[0, first + state] = rows.unseen[step]
    for inner in entries(rows, step):
        ahead.share[0, first + rows.outcome[inner]] = rows.weight[inner] + _half_width(rows, inner)
    return float(plan.reward[step] + bias.top[following])


@helper
def _worth_bernstein(work: Work, row: int) -> float:
    """Entry (q', o') has half-width tau(q') w(o') + hi(o') w(q')."""
    _, rows, bias, machine_row, ahead, scratch = work
    states = bias.value.shape[1]
    total, left, size = 0.0, 1.0, 0
    for entry in entries(rows, row):
        following = rows.outcome[entry]
        step, world_width = machine_row[following], _half_width(rows, entry)
        inner, end = rows.start[step], rows.start[step] + rows.size[step]
        for index in range(rows.size[step] if rows.exact[step] else states):
            state = rows.outcome[inner] if rows.exact[step] else index
            outcome, tau = following * states + state, 0.0
            if inner < end and rows.outcome[inner] == state:
                tau = rows.weight[inner]
                inner += 1
            centre = rows.weight[entry] * tau
            width = tau * world_width + rows.high[entry] * (ahead.share[0, outcome] - tau)
            low = max(0.0, centre - width)
            total += low * ahead.value[0, outcome]
            left -= low
            scratch.key[size] = -ahead.position[0, outcome]
            scratch.mass[size] = centre + width - low
            size += 1
    return total + bernstein.pour(left, rows.unseen[row], ahead, 0, scratch, size)


L1_SURROGATE = Optimism("surrogate_l1", l1.fit, _look_l1, _worth_l1, joint=True)
BERNSTEIN_SURROGATE = Optimism(
    "surrogate_bernstein",
    bernstein.fit,
    _look_bernstein,
    _worth_bernstein,
    ranks_ahead=True,
    joint=True,
)
