import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from scipy import stats

from prmdsl.pictures.regret import draw_curves

STEPS = np.arange(1, 101)


@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize(("late_mean", "late_spread"), [(10, 1), (10, 20), (-2, 20), (-20, 1)])
def test_the_band_covers_the_interval_and_nothing_else(log, late_mean, late_spread):
    late = STEPS > 15
    mean, spread = np.where(late, late_mean, STEPS / 2), np.where(late, late_spread, 0.1)
    runs = [mean - spread, mean, mean + spread]
    canvas = FigureCanvasAgg(Figure())
    axes = canvas.figure.subplots()
    draw_curves(axes, {"ucrl-prm-b": (STEPS, runs)}, log)
    axes.lines[0].set_visible(False)
    axes.set_axis_off()
    axes.set_ylim(0.2 if log else -70, 100)
    canvas.draw()
    shaded = np.asarray(canvas.buffer_rgba())[::-1, :, :3].min(axis=2) < 250

    low, high = stats.ttest_1samp(runs, 0).confidence_interval()
    rows = np.arange(axes.bbox.y0 + 2, axes.bbox.y1 - 2).astype(int)
    for step in (3, 8, 30, 80):
        ends = [max(end[step - 1], 0.01) if log else end[step - 1] for end in (low, high)]
        (column, bottom), (_, top) = axes.transData.transform([(step, end) for end in ends])
        clear_of_edges = rows[(abs(rows - bottom) > 2) & (abs(rows - top) > 2)]
        inside = (bottom < clear_of_edges) & (clear_of_edges < top)
        assert (shaded[clear_of_edges, int(column)] == inside).all()
