"""Measures the regret figures of docs/regret.md, and draws its plots.

python benchmarks/regret.py [PART ...]
"""

import dataclasses
import itertools
import sys
from unittest import mock

import numpy as np
from common import HERE, MODELS, duration, load, print_header, print_row, run_peer, side_by_side

import prmdsl
from prmdsl.experiments.experiment import run_experiment
from prmdsl.experiments.problem import Problem, Settings
from prmdsl.experiments.run import run_learner
from prmdsl.experiments.statistics import by_learner, mean_and_margin
from prmdsl.experiments.workers import started_workers
from prmdsl.learners.catalogue import LEARNERS
from prmdsl.learners.model_based import learner, posterior
from prmdsl.learners.spec import resolve, resolve_all
from prmdsl.pictures.figures import new_figure
from prmdsl.pictures.learning_curves import line_style
from prmdsl.pictures.sweep_plots import Point, plot_sweep

# The model, the length of a run, and the number of runs.
AVERAGE = {
    "riverswim_patrol": (load("riverswim_patrol"), Settings(10**6), 8),
    "riverswim_patrol N=20": (load("riverswim_patrol", N=20), Settings(10**6), 8),
    "two_rooms": (load("two_rooms"), Settings(5 * 10**5), 8),
    "laundry": (load("laundry"), Settings(10**6), 4),
    "sysadmin N=4": (load("sysadmin", N=4), Settings(10**5), 8),
}
EPISODIC = {
    "frozen_lake": (load("frozen_lake"), Settings(None, episodes=2000), 8),
    "river_episodes": (load("river_episodes"), Settings(None, episodes=10_000), 8),
    "weak_coffee": (load("office/weak_coffee"), Settings(None, episodes=1000), 8),
    "taxi": (load("taxi"), Settings(None, episodes=2000), 3),
}
GIVEN = {
    "the product's states": ["ucrl2", "ucrl2-b", "ucrl2-kl", "q-learning"],
    "the labels": ["ucrl-prm-l1", "ucrl-prm-b", "ucrl-prm-l1-nested", "ucrl-prm-kl", "psrl-prm"],
    "the machine too": ["ucrl-rm-l1", "ucrl-rm-b", "ucrl-rm-kl", "crm", "ucbvi-prm"],
    "the rules": ["ucrl-prm-rules"],
}
BASELINES = ["q-learning", "crm"]
GRID = {"initial": [0, 0.3, 1, 10], "rate": [0.02, 0.1, 0.5, 1], "epsilon": [0, 0.01, 0.1]}


def results_of(model, learners, runs, settings):
    with started_workers(1) as workers:
        return run_experiment(model, resolve_all(learners), runs, settings, workers=workers).results


def gap_regrets(model, learners, runs, settings):
    groups = by_learner(results_of(model, learners, runs, settings))
    return {name: [result.gap_regret for result in group] for name, group in groups.items()}


def estimate(values):
    mean, margin = mean_and_margin(values)
    style = ",.0f" if mean >= 100 else ".1f"
    return f"{mean:{style}} ± {margin:{style}}"


def loss(model, result):
    """Gap regret has the regret's mean and less noise, except under a discount."""
    return result.regret if model.discount < 1 else result.gap_regret


def cell(name, model, settings, runs):
    if LEARNERS[name.partition("(")[0]].needs_horizon and not model.horizon:
        return ""
    results = results_of(model, [name], runs, settings)
    shortfall = np.median([result.optimum - result.best_guess_score for result in results])
    mark = "†" if shortfall > 0.01 * abs(results[0].optimum) else ""
    return estimate([loss(model, result) for result in results]) + mark


def tune(name, model, settings):
    """Tries the whole grid on one run, and its best five on six. The tables use another seed."""
    grid = GRID if model.objective == "return" else GRID | {"gain_rate": [0.01, 0.1]}
    problem, settings = Problem.of(model), dataclasses.replace(settings, seed=1)

    def mean_loss(options, runs):
        spec = resolve(f"{name}({options})")
        return np.mean([loss(model, run_learner(problem, spec, settings, r)) for r in range(runs)])

    candidates = [
        ", ".join(f"{option}={value}" for option, value in zip(grid, values, strict=True))
        for values in itertools.product(*grid.values())
    ]
    candidates.sort(key=lambda options: mean_loss(options, 1))
    return min(candidates[:5], key=lambda options: mean_loss(options, 6))


def table(problems, learners):
    tuned = {name: [tune(name, *row[:2]) for row in problems.values()] for name in BASELINES}
    print_header("Learner", *problems)
    for given, names in GIVEN.items():
        print_row(f"**Given {given}**", *[""] * len(problems))
        for name in names:
            if name in learners:
                print_row(f"`{name}`", *(cell(name, *row) for row in problems.values()))
            if name in tuned:
                columns = zip(tuned[name], problems.values(), strict=True)
                cells = (cell(f"{name}({options})", *row) for options, row in columns)
                print_row(f"`{name}`, tuned", *cells)
    print_header("Problem", *(f"`{name}`" for name in tuned))
    for title, *options in zip(problems, *tuned.values(), strict=True):
        print_row(title, *(f"`{text}`" for text in options))


def average():
    table(AVERAGE, [name for name, entry in LEARNERS.items() if not entry.needs_horizon])


def episodic():
    table(EPISODIC, [name for name, entry in LEARNERS.items() if entry.handles_episodic])


def small_craft():
    """Each cell stands for three by three of craft's, so that full plans take seconds."""
    before, cells, after = (MODELS / "craft.prm").read_text().split('"""')
    blocks = np.array([list(row) for row in cells.split()]).reshape(13, 3, 13, 3).swapaxes(1, 2)
    rows = ("".join(max(block.flat) for block in row) for row in blocks)
    return prmdsl.loads('"""\n'.join([before, "\n".join([*rows, ""]), after]))


def replanning():
    """The target for local replanning is a tenth more regret at most."""
    model, settings = small_craft(), Settings(None, episodes=10_000)
    print_header("`ucrl-prm-kl`, craft at 13 x 13, 4 runs of 10,000 episodes", "Regret")
    print_row("With local replanning", cell("ucrl-prm-kl", model, settings, 4))
    with mock.patch.object(learner, "_FREE_BACKUPS", 10**15):
        print_row("With a full plan after every epoch", cell("ucrl-prm-kl", model, settings, 4))


def world_size():
    sides = {"ucrl-prm-kl": [4, 8, 16, 32], "ucrl-prm-rules": [4, 8, 16, 32, 64, 128]}
    steps, runs, points = 10**6, 3, []
    print_header("Learner", "Product states", "Gap regret", "As a share of all the reward")
    for name in sides:
        for side in sides[name]:
            model = load("warehouse", N=side, K=2)
            results = results_of(model, [name], runs, Settings(steps))
            regrets = [result.gap_regret for result in results]
            points.append(Point(name, len(model.closed), *map(float, mean_and_margin(regrets))))
            share = np.mean(regrets) / (steps * results[0].gain)
            print_row(f"`{name}`", f"{len(model.closed):,}", estimate(regrets), f"{share:.2%}")
    title = f"warehouse.prm, K = 2, after 1e6 steps (mean of {runs} runs, with 95% intervals)"
    path = HERE.parent / "docs/regret-against-size.png"
    plot_sweep(points, title, ("Product states", "Gap regret"), path, log=True)


def large():
    model = load("warehouse", N=100, K=10)
    prmdsl.learn(load("warehouse", N=20, K=10), "ucrl-prm-rules", 10**4)
    results = []
    solving, learning = side_by_side(
        lambda: prmdsl.solve(model),
        lambda: results.append(prmdsl.learn(model, "ucrl-prm-rules", 10**7, run=len(results))),
        rounds=3,
    )
    print_header("`solve`", "`learn`, 1e7 steps", "Ratio", "Worst best guess")
    worst = min(result.best_guess_gain / result.gain for result in results)
    print_row(duration(solving), duration(learning), f"{learning / solving:.1f}x", f"{worst:.2%}")


def coverage():
    """The share of runs in which a set of `ucrl-prm-rules` ever loses the truth."""
    sys.path.append(str(HERE.parent))
    from tests.support.runs import started
    from tests.support.sets import holds, true_distributions

    print_header("Model (300 runs of 1e4 steps)", "delta = 0.05", "delta = 0.5")
    for name in ("riverswim_patrol", "two_rooms", "inventory"):
        problem, truth = Problem.of(load(name)), true_distributions(load(name))
        failed = np.zeros((2, 300), bool)
        for place, seed in np.ndindex(failed.shape):
            run = started(problem, "ucrl-prm-rules", seed=seed, delta=(0.05, 0.5)[place])[0]
            while run.steps < 10**4:
                run.learner.epoch_plan(run.walker.state)
                chosen = np.flatnonzero(run.learner.counts.size)
                failed[place, seed] |= not holds(
                    run.learner.sets, run.learner.counts, chosen, truth[chosen]
                ).all()
                run.walker.follow(run.learner.planner.policy)
                run.advance(10**4 - run.steps)
        print_row(name, *(f"{share:.1%}" for share in failed.mean(axis=1)))


def prior():
    chosen = {
        title: AVERAGE[title]
        for title in ("riverswim_patrol", "riverswim_patrol N=20", "two_rooms")
    }
    print_header("Prior mass (mean and greatest gap regret of 30 runs)", *chosen)
    default = posterior.PRIOR_MASS
    for posterior.PRIOR_MASS in (0.5, 1.0, 2.0):
        columns = [
            [
                prmdsl.learn(model, "psrl-prm", 200_000, seed=1, run=run).gap_regret
                for run in range(30)
            ]
            for model, *_ in chosen.values()
        ]
        print_row(posterior.PRIOR_MASS, *(f"{np.mean(c):,.0f}, {max(c):,.0f}" for c in columns))
    posterior.PRIOR_MASS = default


def machine_size():
    sizes, runs = [1, 2, 4, 8, 16, 32], 5
    learners = ["ucrl2", "ucrl2-b", "ucrl2-kl", "ucrl-prm-l1", "ucrl-prm-b", "ucrl-prm-kl"]
    columns = [gap_regrets(load("laps", Q=size), learners, runs, Settings(10**6)) for size in sizes]
    print_header("Learner", *(f"Q = {size}" for size in sizes))
    with new_figure((5.6, 3.3), HERE.parent / "docs/regret-against-q.png") as figure:
        axes = figure.subplots()
        for place, name in enumerate(learners):
            print_row(f"`{name}`", *(estimate(column[name]) for column in columns))
            mean, margin = mean_and_margin(np.transpose([column[name] for column in columns]))
            axes.errorbar(sizes, mean, margin, label=name, linewidth=1.4, **line_style(name, place))
        axes.set(xscale="log", yscale="log", xlabel="Machine states Q", ylabel="Gap regret")
        axes.set_xticks(sizes, map(str, sizes))
        axes.tick_params(axis="x", which="minor", bottom=False)
        axes.grid(alpha=0.25, linewidth=0.5)
        axes.set_title(
            f"laps.prm after 1e6 steps (mean of {runs} runs, with 95% intervals)", size="medium"
        )
        figure.legend(loc="outside right center", frameon=False, handlelength=3)


def ucrl3():
    model, steps, runs = load("riverswim_patrol"), 10**6, 5
    gaps = prmdsl.solve(model).gaps.ravel()
    print_header("Unknown rewards, riverswim_patrol, 1e6 steps, 5 runs", "Gap regret")
    visits = [run_peer("UCRL3", model, steps, 300, seed)[1] for seed in range(runs)]
    capped = " (capped at 300 s)" if any(v.sum() < steps for v in visits) else ""
    print_row(f"UCRL3 of statisticalrl-learners{capped}", estimate([v @ gaps for v in visits]))


def unknown_rewards():
    learners = ["ucrl2", "ucrl2-kl", "ucrl-prm-l1", "ucrl-prm-b", "ucrl-prm-kl", "psrl-prm"]
    settings = Settings(10**6, unknown_rewards=True)
    print_header("Unknown rewards, riverswim_patrol, 1e6 steps, 5 runs", "Gap regret")
    for name, values in gap_regrets(load("riverswim_patrol"), learners, 5, settings).items():
        print_row(f"`{name}`", estimate(values))


if __name__ == "__main__":
    parts = {
        part.__name__: part
        for part in (
            average,
            episodic,
            replanning,
            world_size,
            large,
            coverage,
            prior,
            machine_size,
            unknown_rewards,
            ucrl3,
        )
    }
    for name in sys.argv[1:] or parts:
        parts[name]()
