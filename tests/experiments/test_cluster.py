"""A real scheduler and two worker processes, all on loopback."""

import json
import subprocess
import sys

import pytest

from tests.support.models import PRMDSL, invoke_json, path_of, run
from tests.support.processes import figures, wait_for

LEARN = ["learn", str(path_of("courier")), "-a", "ucrl-prm-l1", "--runs", "8", "--steps", "2e7"]


@pytest.fixture
def cluster(tmp_path):
    def start(module, *options):
        shared = (
            "--host",
            "127.0.0.1",
            "--no-dashboard",
            "--dashboard-address",
            "127.0.0.1:0",
            "--scheduler-file",
            record,
        )
        command = [sys.executable, "-m", f"distributed.cli.{module}", *shared, *options]
        processes.append(subprocess.Popen(command, stderr=subprocess.DEVNULL, cwd=tmp_path))

    record, processes = tmp_path / "scheduler.json", []
    try:
        start("dask_scheduler", "--port", "0")
        wait_for(lambda: record.exists() and record.read_text().endswith("}"))
        for _ in range(2):
            start("dask_worker", "--no-nanny", "--nthreads", "1")
        yield json.loads(record.read_text())["address"], processes[1:]
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_a_cluster_gives_the_local_figures_even_when_a_worker_is_killed(cluster, tmp_path):
    address, workers = cluster
    local = figures(invoke_json(*LEARN))
    assert figures(json.loads(run(*LEARN, "--cluster", address, "--json").stdout)) == local

    command = [*PRMDSL, *LEARN, "--cluster", address, "--json", "--out", tmp_path / "out"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        wait_for(lambda: list(tmp_path.glob("out/runs/*.json")))
        workers[0].kill()
        assert len(list(tmp_path.glob("out/runs/*.json"))) < 8
        assert figures(json.loads(process.communicate(timeout=120)[0])) == local


def test_a_bad_address_is_a_clear_error():
    result = run(*LEARN, "--cluster", "nonsense://127.0.0.1:1")
    assert result.returncode == 1
    assert result.stderr.startswith("error: cannot reach a Dask scheduler")
