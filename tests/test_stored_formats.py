"""What a release wrote must open in every later one. Never change these samples; add new ones."""

import shutil

import pytest

import prmdsl
from tests.support.models import ROOT, invoke, invoke_json

SAMPLES = ROOT / "tests/formats"
MODEL = SAMPLES / "model-1.prm"


def test_a_model_and_a_policy_of_format_1():
    model = prmdsl.load(MODEL)
    policy = prmdsl.load_policy(model, SAMPLES / "policy-1.json")
    assert prmdsl.policy_gain(model, policy) == pytest.approx(prmdsl.solve(model).gain)
    assert prmdsl.solve(model).gain == pytest.approx(0.183783784)


def test_results_of_format_1(tmp_path):
    folder = shutil.copytree(SAMPLES / "results-1", tmp_path / "results")
    invoke("plot", folder)
    arguments = "learn", MODEL, "-a", "ucrl-prm-l1", "--steps", 40, "--out", folder
    assert "1 of 1 runs are saved already" in invoke(*arguments).stderr
    assert invoke_json(*arguments)["runs"][0]["regret"] == 5.225978145278315
    assert (folder / "results.csv").read_text() == (SAMPLES / "results-1/results.csv").read_text()
    prmdsl.load_policy(prmdsl.load(MODEL), folder / "runs/ucrl-prm-l1-0.json")
