"""No output replaces an input, and none is lost."""

import os
import shutil
import subprocess
from pathlib import Path
from xml.etree import ElementTree

import pytest

import prmdsl
from tests.support.models import PRMDSL, invoke, path_of, run

DOOR = path_of("door")
LEARN = "learn", "-a", "ucrl2", "--steps", "100", "--jobs", "1"


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    "command",
    [
        ("export", "--prism", "-o"),
        ("solve", "--save-policy"),
        ("simulate", "--trace"),
        ("draw", "-o"),
        (*LEARN, "--plot"),
    ],
)
def test_no_output_replaces_a_file_of_the_model(command):
    shutil.copy(DOOR, "part.svg")
    Path("main.png").write_text('include "part.svg"')
    os.link("part.svg", "hard.svg")
    os.symlink("part.svg", "soft.svg")
    for output in ("./main.png", "part.svg", "hard.svg", "soft.svg"):
        assert "overwrite the model" in invoke(*command, output, "main.png", code=2).stderr
    assert Path("part.svg").read_text() == DOOR.read_text()


@pytest.mark.parametrize(
    "command", [("simulate", "--trace"), ("export", "--drn", "-o"), ("draw", "-o")]
)
def test_no_output_replaces_the_policy(command):
    invoke("solve", DOOR, "--save-policy", "policy.svg")
    for policy in ("policy.svg", "policy.svg:policy"):
        result = invoke(*command, "policy.svg", DOOR, "--policy", policy, code=2)
        assert "overwrite the input" in result.stderr


def test_python_does_not_replace_the_model_either():
    model = prmdsl.load(shutil.copy(DOOR, "door.prm"))
    with pytest.raises(prmdsl.PrmdslError, match="overwrite the model"):
        prmdsl.save_policy(model, prmdsl.solve(model).policy, "door.prm")


@pytest.mark.parametrize("name", ["/dev/stdout", "/dev/fd/1", "link"])
def test_standard_output_by_name_is_appended_to(name):
    os.symlink("/dev/stdout", "link")
    Path("log").write_text("earlier\n")
    with open("log", "a") as log:
        subprocess.run([*PRMDSL, "export", "--dot", DOOR, "-o", name], stdout=log, check=True)
    assert Path("log").read_text().startswith("earlier\ndigraph")


def test_a_replaced_file_keeps_its_mode():
    Path("private").touch(0o600)
    invoke("export", "--dot", DOOR, "-o", "private")
    assert Path("private").stat().st_mode & 0o777 == 0o600


def test_the_plot_is_written_though_the_reader_has_left():
    reader, writer = os.pipe()
    os.close(reader)
    subprocess.run([*PRMDSL, *LEARN, DOOR, "--plot", "plot.png"], stdout=writer)
    os.close(writer)
    assert Path("plot.png").read_bytes().startswith(b"\x89PNG")


def test_learning_with_standard_error_closed():
    result = run(*LEARN, DOOR, preexec_fn=lambda: os.close(2))
    assert result.returncode == 0
    assert "optimal gain" in result.stdout


def test_a_file_name_that_is_not_text_is_spelled_out():
    name = shutil.copy(DOOR, os.fsdecode(b"caf\xe9\x1b.prm"))
    assert "caf\\xe9\\x1b.prm" in invoke(*LEARN, name, "--plot", "a.svg", "--out", "out").stdout
    invoke("plot", "out", "-o", "b.svg")
    for picture in ("a.svg", "b.svg"):
        ElementTree.parse(picture)
        assert "caf\\xe9\\x1b.prm" in Path(picture).read_text()
    invoke("solve", name, "--save-policy", "policy.json")
    invoke("simulate", name, "--policy", "policy.json")
    assert "\x1b" not in invoke("export", "--dot", name).stdout
