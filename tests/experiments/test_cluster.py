"""A real scheduler and worker processes, all on loopback. They are slow to start, so tests are long."""

import json
import os
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import dask
import distributed
import pytest

from prmdsl.experiments import cluster_monitor
from tests.support.models import ROOT, invoke, invoke_json, path_of
from tests.support.processes import DELEGATOR, SLEEPER, figures, wait_for

LEARN = "learn", path_of("courier"), "--steps", 2000, "--jobs", 1
SLEEPING = *LEARN, "-a", "sleeper.py:Sleeper"


class Cluster:
    def __init__(self, folder):
        self.folder, self.record, self.processes = folder, folder / "scheduler.json", []

    def start(self, module, *options, **settings):
        shared = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
        command = [sys.executable, "-m", f"distributed.cli.{module}", *shared, *options]
        command += ["--scheduler-file", self.record]
        process = subprocess.Popen(command, stderr=subprocess.DEVNULL, cwd=self.folder, **settings)
        self.processes.append(process)
        return process

    def add_worker(self, **settings):
        return self.start("dask_worker", "--no-nanny", "--nthreads", "1", **settings)

    @property
    def option(self):
        wait_for(lambda: self.record.exists() and self.record.read_text().endswith("}"))
        return "--cluster", json.loads(self.record.read_text())["address"]


@pytest.fixture
def cluster(tmp_path, monkeypatch):
    (tmp_path / "mine").mkdir()
    monkeypatch.chdir(tmp_path / "mine")
    monkeypatch.setattr(sys, "path", sys.path.copy())
    cluster = Cluster(tmp_path)
    try:
        cluster.start("dask_scheduler", "--port", "0")
        yield cluster
    finally:
        for process in cluster.processes:
            process.kill()
            process.wait()


def once(condition, action):
    """Does that in the background, as soon as the condition holds."""
    thread = threading.Thread(target=lambda: (wait_for(condition), action()), daemon=True)
    thread.start()
    return thread


def has_runs(folder):
    return lambda: list(Path(folder).glob("runs/*.json"))


def test_a_cluster_gives_the_local_figures(cluster, tmp_path):
    cluster.add_worker()
    command = *LEARN, "-a", "ucrl-prm-l1", "--runs", 3
    with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1kB"}):
        remote = invoke(*command, *cluster.option, "--json")
    assert figures(json.loads(remote.stdout)) == figures(invoke_json(*command))
    assert "warning" not in remote.stderr
    hidden = *LEARN, "--hidden", "-a", "belief-prm"
    assert figures(invoke_json(*hidden, *cluster.option)) == figures(invoke_json(*hidden))

    # A user's learner runs where its files are not, and the worker outlives an edit of them.
    Path("lab").mkdir()
    Path("lab/mine.py").write_text(
        "from choice import ACTION\nclass Mine:\n    def __init__(self, structure, rng): pass\n"
        "    def act(self, q, o): return ACTION\n    def observe(self, *step): pass\n"
    )
    command, seen = (*LEARN, "-a", "lab/mine.py:Mine"), []
    for action in (0, 1):
        Path("lab/choice.py").write_text(f"ACTION = {action}{' ' * action}")
        seen.append(figures(invoke_json(*command)))
        out = tmp_path / f"out{action}"  # Once it exists, the files have been read.
        hiding = once(out.exists, lambda: os.rename("lab", "gone"))
        assert figures(invoke_json(*command, *cluster.option, "--out", out)) == seen[-1]
        hiding.join()
        os.rename("gone", "lab")
    assert seen[0] != seen[1]


def test_a_cluster_that_falls_apart(cluster, tmp_path, monkeypatch):
    scheduler, first, second = cluster.processes[0], cluster.add_worker(), cluster.add_worker()
    Path("sleeper.py").write_text(SLEEPER)
    once(has_runs("one"), first.kill)
    remote = invoke_json(*SLEEPING, "--runs", 8, *cluster.option, "--out", "one")
    assert first.poll() is not None
    assert figures(remote) == figures(invoke_json(*SLEEPING, "--runs", 8))

    for folder in ("prmdsl", "grammars"):
        shutil.copytree(ROOT / folder, tmp_path / "other" / folder)
    with open(tmp_path / "other/prmdsl/__main__.py", "a") as file:
        file.write("# edited\n")
    other = cluster.add_worker(env=os.environ | {"PYTHONPATH": str(tmp_path / "other")})
    endless = *SLEEPING, "--runs", 300, *cluster.option
    assert "with the code hash" in invoke(*endless, code=1).stderr
    other.kill()
    other.wait()

    monkeypatch.setattr(cluster_monitor, "_SECONDS_WITHOUT_WORKERS", 1)
    real_result = distributed.Future.result

    def kill_and_then_fetch(future):
        """The worst moment to lose the last worker: it holds a result that counts as done."""
        second.kill()
        second.wait()
        return real_result(future)

    with monkeypatch.context() as patch:
        patch.setattr(distributed.Future, "result", kill_and_then_fetch)
        assert "has no workers" in invoke(*endless, code=1).stderr

    monkeypatch.setattr(cluster_monitor, "_SECONDS_WITHOUT_WORKERS", 60)
    monkeypatch.setattr(cluster_monitor, "_ANSWER_SECONDS", 3)
    real_check = cluster_monitor.ClusterMonitor.check

    def check_and_then_kill(monitor):
        yield from real_check(monitor)
        scheduler.kill()

    monkeypatch.setattr(cluster_monitor.ClusterMonitor, "check", check_and_then_kill)
    assert "lost the Dask scheduler" in invoke(*endless, code=1).stderr


def test_a_learner_may_start_processes_in_a_worker_that_dask_made_a_daemon(cluster):
    nanny = cluster.start("dask_worker", "--nanny", "--nthreads", "1")
    Path("delegator.py").write_text(DELEGATOR)
    assert invoke_json(*LEARN, "-a", "delegator.py:Delegator", *cluster.option)["runs"]
    nanny.terminate()
    nanny.wait()


def test_a_bad_address_is_a_clear_error():
    result = invoke(*LEARN, "--cluster", "nonsense://127.0.0.1:1", code=1)
    assert result.stderr.startswith("error: cannot reach a Dask scheduler")
