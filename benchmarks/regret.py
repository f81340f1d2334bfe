"""Measures the regret figures of docs/learners.md, and draws its plot.

python benchmarks/regret.py [PART ...]
"""

import sys

import numpy as np
from common import HERE, MODELS, load, print_header, print_row, run_peer

import prmdsl
from prmdsl.experiments.experiment import run_experiment
from prmdsl.experiments.results import Settings
from prmdsl.experiments.statistics import by_learner, mean_and_margin
from prmdsl.experiments.workers import started_workers
from prmdsl.learners.catalogue import LEARNERS
from prmdsl.learners.counting import posterior
from prmdsl.learners.spec import resolve_all
from prmdsl.pictures.figures import new_figure
from prmdsl.pictures.regret import line_style
from prmdsl.support.cores import usable_cores

PROBLEMS = {
    "riverswim_patrol": (load("riverswim_patrol"), 10**6),
    "riverswim_patrol N=20": (load("riverswim_patrol", N=20), 10**6),
    "two_rooms": (load("two_rooms"), 5 * 10**5),
    "laundry": (load("laundry"), 10**6),
}


def results_of(model, learners, runs, settings):
    with started_workers(usable_cores()) as workers:
        return run_experiment(model, resolve_all(learners), runs, settings, workers=workers).results


def gap_regrets(model, learners, runs, settings):
    groups = by_learner(results_of(model, learners, runs, settings))
    return {name: [result.gap_regret for result in group] for name, group in groups.items()}


def estimate(values):
    mean, margin = mean_and_margin(values)
    style = ",.0f" if mean >= 100 else ".1f"
    return f"{mean:{style}} ± {margin:{style}}"


def table():
    learners = [name for name, entry in LEARNERS.items() if not entry.needs_horizon]
    columns = [gap_regrets(m, learners, 20, Settings(steps)) for m, steps in PROBLEMS.values()]
    print_header("Learner", *PROBLEMS)
    for name in learners:
        print_row(f"`{name}`", *(estimate(column[name]) for column in columns))
    means = [{name: np.mean(values) for name, values in column.items()} for column in columns]
    ratios = (min(m["ucrl-prm-l1"], m["ucrl-prm-b"]) / m["ucrl-prm-kl"] for m in means)
    print_row("the paper's better one over `ucrl-prm-kl`", *(f"{ratio:.1f}x" for ratio in ratios))


def returns():
    """Each is with what it is told: the product alone, the labels, or the machine too."""
    learners = [
        "q-learning",
        "ucrl-prm-kl",
        "psrl-prm",
        "crm",
        "ucrl-rm-kl",
        "ucbvi-prm",
    ]
    models = ["forest", "frozen_lake", "river_episodes", "office/weak_coffee", "office/errand"]
    print_header("Learner", *models)
    for name in learners:
        cells = []
        for model in models:
            if LEARNERS[name].needs_horizon and not load(model).horizon:
                cells.append("")
                continue
            results = results_of(load(model), [name], 4, Settings(10**5))
            best = np.median([result.best_guess_value / result.value for result in results])
            seconds = np.mean([result.seconds for result in results])
            regret = estimate([result.gap_regret for result in results])
            cells.append(f"{regret}; {f'{best:.0%}' if best >= 0 else 'a loss'}; {seconds:.2g} s")
        print_row(f"`{name}`", *cells)


def stuck():
    title = "`psrl-prm`, 20 runs of 1e5 steps"
    print_header(title, "Median gap regret", "Greatest", "Worst best guess")
    for path in sorted(MODELS.rglob("*.prm")):
        if path.stem != "floor" and (model := prmdsl.load(path)).objective == "average":
            results = results_of(model, ["psrl-prm"], 20, Settings(10**5))
            regrets = [result.gap_regret for result in results]
            worst = min(result.best_guess_gain / result.gain for result in results)
            print_row(path.stem, f"{np.median(regrets):.1f}", f"{max(regrets):.1f}", f"{worst:.1%}")


def prior():
    chosen = {
        title: PROBLEMS[title]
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
            for model, _ in chosen.values()
        ]
        print_row(posterior.PRIOR_MASS, *(f"{np.mean(c):,.0f}, {max(c):,.0f}" for c in columns))
    posterior.PRIOR_MASS = default


def machine_size():
    sizes, runs = [1, 2, 4, 8, 16, 32], 20
    learners = ["ucrl2", "ucrl2-b", "ucrl2-kl", "ucrl-prm-l1", "ucrl-prm-b", "ucrl-prm-kl"]
    columns = [gap_regrets(load("laps", Q=size), learners, runs, Settings(10**6)) for size in sizes]
    print_header("Learner", *(f"Q = {size}" for size in sizes))
    with new_figure((5.6, 3.3), HERE.parent / "docs/regret-against-q.png") as figure:
        axes = figure.subplots()
        for name in learners:
            print_row(f"`{name}`", *(estimate(column[name]) for column in columns))
            mean, margin = mean_and_margin(np.transpose([column[name] for column in columns]))
            axes.errorbar(sizes, mean, margin, label=name, linewidth=1.4, **line_style(name))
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
    capped = " (capped at 300 s)" * any(v.sum() < steps for v in visits)
    print_row(f"UCRL3 of statisticalrl-learners{capped}", estimate([v @ gaps for v in visits]))
    learners = ["ucrl2", "ucrl2-kl", "ucrl-prm-l1", "ucrl-prm-b", "ucrl-prm-kl", "psrl-prm"]
    for name, values in gap_regrets(
        model, learners, runs, Settings(steps, unknown_rewards=True)
    ).items():
        print_row(f"`{name}`", estimate(values))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (table, returns, stuck, prior, machine_size, ucrl3)}
    for name in sys.argv[1:] or parts:
        parts[name]()
