import json
import os
import resource
import subprocess
import sys
import warnings
import zipfile

import pytest

import prmdsl
from prmdsl.learners.catalogue import LEARNERS
from tests.support.models import PRMDSL, ROOT, TASKS, invoke, invoke_json, path_of, run, small
from tests.support.processes import figures

DOOR = path_of("door")


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_check():
    assert invoke_json(
        "check", path_of("riverswim_patrol"), "--set", "N=2e1", "--set", "check_in=1/2"
    ) == {
        "observations": 20,
        "actions": 2,
        "machine_states": 2,
        "product_states": 40,
        "objective": "average",
        "communication": "communicating",
        "diagnostics": [],
    }
    assert invoke_json("check", path_of("trap"), code=1)["communication"] == "not communicating"
    assert "warning: the start is transient" in invoke("check", path_of("warm_up")).stderr
    invoke("check", path_of("warm_up"), "--strict", code=1)


def test_check_and_model_error_carry_the_same_data(tmp_path):
    (tmp_path / "bad.prm").write_text(small("on og -> stay"))
    with pytest.raises(prmdsl.ModelError) as caught:
        prmdsl.load("bad.prm")
    (found,) = invoke_json("check", "bad.prm", code=1)["diagnostics"]
    assert found == caught.value.diagnostics[0].as_json()
    assert [found[key] for key in ("severity", "file", "line", "column")] == [
        "error",
        "bad.prm",
        5,
        6,
    ]
    assert invoke("solve", "bad.prm", code=1).stderr.strip() == str(caught.value)


def test_json_keys():
    assert invoke_json("solve", path_of("trap")).keys() == {
        "objective",
        "gain",
        "gain_bounds",
        "bias_span",
        "value",
        "value_bounds",
        "expected_steps",
    }
    assert invoke_json("analyze", DOOR).keys() > {
        "diameter",
        "max_restricted_diameter",
        "c_M",
        "c_M_prime",
    }
    simulated = invoke_json("simulate", DOOR, "--steps", "1_000", "--policy", "random")
    assert simulated.keys() == {"steps", "total_reward", "average_reward", "policy_gain"}
    learned = invoke_json("learn", DOOR, "--steps", "1e3")
    assert learned.keys() == {"gain", "steps", "runs"}
    assert [entry["algorithm"] for entry in learned["runs"]] == [
        "ucrl-prm-l1",
        "ucrl-prm-b",
        "ucrl-prm-kl",
    ]
    assert learned["runs"][0].keys() == {
        "algorithm",
        "run",
        "regret",
        "gap_regret",
        "regret_per_episode",
        "cut_episodes",
        "replans",
        "episodes",
        "policy_gain",
        "best_guess_gain",
        "seconds",
    }


def test_tables_for_people():
    assert "has_key       vault   use" in invoke("solve", DOOR).stdout
    assert "exceeds the trivial bound" in invoke("analyze", DOOR, "--steps", 1000).stdout
    assert "took_key" in invoke("simulate", DOOR).stdout
    assert " +- " in invoke("learn", DOOR, "-a", "ucrl2", "--steps", 100, "--runs", 2).stdout
    assert all(f"{name} " in invoke("learn", "--help").stdout for name in LEARNERS)


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        (("check", "missing.prm"), 1, "cannot read missing.prm: no such file"),
        (("check", "."), 1, "it is a folder, not a file"),
        (("check", path_of("laundry"), "--set", "slop=1"), 1, "did you mean `slip`?"),
        (("check", path_of("laundry"), "--set", "slip=0,1"), 1, "must be a finite number"),
        (("check", path_of("laundry"), "--set", "slip=1/0"), 1, "must be a finite number"),
        (("check", path_of("laundry"), "--set", "slip=0", "--set", "slip=0.1"), 2, "set twice"),
        (("check", DOOR, "--set", "slip"), 2, "expected NAME=VALUE"),
        (("check", DOOR, "--max-states", "2"), 1, "limit of 2 reachable states"),
        (("learn", DOOR, "-a", "ucrl-prm"), 2, "unknown learner `ucrl-prm`"),
        (("learn", DOOR, "--delta", "2"), 2, "strictly between 0 and 1"),
        (("learn", DOOR, "--delta", "nan"), 2, "strictly between 0 and 1"),
        (("learn", DOOR, "--steps", "0"), 2, "must be at least 1"),
        (("learn", DOOR, "--steps", "1.5"), 2, "not a valid count"),
        (("learn", DOOR, "--steps", "1e999999"), 2, "not a valid count"),
        (("learn", DOOR, "--seed", "-1"), 2, "must be at least 0"),
        (("learn", path_of("trap")), 1, "not communicating"),
        (
            ("learn", DOOR, "--steps", "1e15", "--plot", "no/such.png"),
            1,
            "its folder does not exist",
        ),
        (("learn", DOOR, "--steps", "1e15", "--plot", "plot.gif"), 1, "ends in .png, .svg or .pdf"),
        (("learn", DOOR, "--steps", "1e15", "--out", DOOR), 1, "it is a file, not a folder"),
        (("simulate", DOOR, "--steps", "1e15", "--trace", "."), 1, "it is a folder"),
        (("learn", DOOR, "--curves"), 2, "give --plot FILE too"),
        (("simulate", DOOR, "--epsilon", "1.5"), 2, "a probability from 0 to 1"),
        (("simulate", DOOR, "--policy", "best"), 1, "cannot read best"),
        (("solve", DOOR, "--save-policy", "no/policy.json"), 1, "cannot write no/policy.json"),
        (("export", DOOR), 2, "choose one of"),
        (("export", DOOR, "--prism", "--drn"), 2, "choose one of"),
        (("export", DOOR, "--dot", "--policy", "optimal"), 2, "the machine alone"),
        (("export", DOOR, "--prism", "--policy", "random"), 1, "not `random`"),
        (("plot", "."), 1, "holds no saved results"),
        (("examples", "laundy"), 1, "did you mean `laundry`?"),
    ],
)
def test_bad_input(arguments, code, message, tmp_path):
    result = invoke(*arguments, code=code)
    assert message in result.stderr
    assert not result.stdout
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[:-20], "is damaged"),
        (lambda text: text.replace('"format": 1', '"format": 99'), "needs a newer prmdsl"),
        (lambda text: text.replace('"walk"', '"run"'), "unknown action `run`"),
        (lambda text: text.replace('"walk"', '["walk"]'), "unknown action"),
        (lambda text: text.replace('"hall"', '"lobby"'), "belongs to another model"),
        (
            lambda text: text.replace('"hall"', '"lobby": "walk", "hall"'),
            "unknown state (empty_handed, lobby)",
        ),
        (lambda text: text.replace('"hall"', '"hall": "use", "hall"'), "`hall` is given twice"),
    ],
)
def test_a_bad_policy_file(change, message, tmp_path):
    invoke("solve", DOOR, "--save-policy", "policy.json")
    (tmp_path / "policy.json").write_text(change((tmp_path / "policy.json").read_text()))
    assert message in invoke("simulate", DOOR, "--policy", "policy.json", code=1).stderr


def test_a_policy_can_be_tried_under_other_parameters_with_a_warning():
    invoke("solve", path_of("laundry"), "--save-policy", "policy.json")
    with warnings.catch_warnings():
        warnings.simplefilter("default")
        result = invoke("simulate", path_of("laundry"), "--set=slip=0.3", "--policy=policy.json")
    assert result.stderr.startswith("warning: policy.json has this model's states")


def test_examples_copy_what_they_include_and_overwrite_no_edit(tmp_path):
    assert len(invoke_json("examples")["examples"]) == len(TASKS)
    invoke("examples", "office/coffee")
    invoke("examples", "patrol")
    invoke("check", "coffee.prm", "--strict")
    (tmp_path / "floor.prm").write_text("# mine")
    assert "exists already" in invoke("examples", "deliver", code=1).stderr
    assert sorted(os.listdir()) == ["coffee.prm", "floor.prm", "patrol.prm"]


@pytest.mark.parametrize(
    "arguments",
    [
        ("--help",),
        ("learn", "--help"),
        ("check", DOOR),
        ("export", "--prism", DOOR, "--policy", "optimal"),
    ],
)
def test_light_commands_import_nothing_heavy(arguments):
    result = run(*arguments, env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"})
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "click" in imported
    assert not imported & {"numba", "matplotlib", "stormpy", "distributed", "gymnasium"}
    assert "--help" not in arguments or "numpy" not in imported


@pytest.mark.parametrize("command", [("export", "--drn"), ("solve",), ("check", "--json")])
def test_a_closed_pipe_is_quiet(command):
    reader, writer = os.pipe()
    os.close(reader)
    result = subprocess.run([*PRMDSL, *command, DOOR], stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (result.returncode, result.stderr) == (1, b"")


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")
def test_a_full_disk_under_standard_output():
    with open("/dev/full", "w") as full:
        result = subprocess.run(
            [*PRMDSL, "solve", DOOR], stdout=full, stderr=subprocess.PIPE, text=True
        )
    assert (result.returncode, result.stderr) == (
        1,
        "error: cannot write the output: no space left on device\n",
    )


def test_a_console_without_unicode(tmp_path):
    (tmp_path / "ü.prm").write_text(small(top="param unused = 1").replace("idle", "状态"), "utf-8")
    environment = os.environ | {"PYTHONIOENCODING": "cp1252"}
    result = run("solve", "ü.prm", env=environment, errors="replace")
    assert (result.returncode, result.stderr) == (0, "")
    assert r"\u72b6\u6001" in result.stdout


def test_shell_completion():
    script = "from prmdsl.cli import main; main(prog_name='prmdsl')"
    words = {
        "_PRMDSL_COMPLETE": "bash_complete",
        "COMP_WORDS": "prmdsl learn -a ucrl2-",
        "COMP_CWORD": "3",
    }
    output = subprocess.check_output(
        [sys.executable, "-c", script], env=os.environ | words, text=True
    )
    assert output.split() == ["plain,ucrl2-b", "plain,ucrl2-kl"]


def test_a_missing_extra_gives_its_install_line(monkeypatch):
    monkeypatch.setitem(sys.modules, "stormpy", None)
    assert 'pip install ".[storm]"' in invoke("verify", DOOR, "true", code=1).stderr


def test_two_cold_starts_at_once_fill_a_cache_that_mends_itself(tmp_path):
    arguments = "learn", str(DOOR), "-a", "q-learning", "--steps", "1000000", "--json"
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    processes = [
        subprocess.Popen([*PRMDSL, *arguments], env=environment, **pipes) for _ in range(2)
    ]
    outputs = [process.communicate(timeout=200) for process in processes]
    warm = run(*arguments, env=environment)
    assert all("compiling" in errors for _, errors in outputs)
    assert warm.stderr == ""
    expected = figures(json.loads(warm.stdout))
    assert all(figures(json.loads(text)) == expected for text, _ in outputs)
    assert not list((ROOT / "prmdsl").rglob("*.nbi"))

    (cut,), (garbled,) = tmp_path.rglob("_walk-*.zip"), tmp_path.rglob("_enter-*.zip")
    cut.write_bytes(cut.read_bytes()[:500])
    data = garbled.read_bytes()
    garbled.write_bytes(data[:3000] + bytes(4000) + data[7000:])
    assert figures(json.loads(run(*arguments, env=environment).stdout)) == expected
    assert zipfile.ZipFile(cut).testzip() is zipfile.ZipFile(garbled).testzip() is None


@pytest.mark.parametrize("is_full", [False, True])
def test_a_cache_that_is_full_or_cannot_be_written_is_no_obstacle(is_full, tmp_path):
    def fill_the_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000))

    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path if is_full else DOOR)}
    result = run(
        "simulate", DOOR, "--json", env=environment, preexec_fn=fill_the_disk if is_full else None
    )
    assert (result.returncode, result.stderr) == (0, "")
    assert json.loads(result.stdout) == invoke_json("simulate", DOOR)
    assert not list(tmp_path.rglob("*.zip"))


@pytest.mark.parametrize(
    "name",
    ["analyze", "compare", "draw", "learn", "load_policy", "make_agent", "policy_gain", "policy_value", "save_policy", "simulate", "solve", "to_prism"],
)  # fmt: skip
def test_a_path_in_place_of_a_model(name):
    others = {"save_policy": 2, "load_policy": 1, "policy_gain": 1, "policy_value": 1}.get(name, 0)
    with pytest.raises(prmdsl.PrmdslError, match=r"as `prmdsl\.load\(path\)` gives"):
        getattr(prmdsl, name)(str(DOOR), *["optimal"] * others)


def test_verify_says_that_it_applies_no_horizon():
    assert "do not apply" in invoke("verify", DOOR, "--horizon", 3, "true").stderr
