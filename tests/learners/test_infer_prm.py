"""`infer-prm` finds machines that it was not given. benchmarks/hidden_learning.py has its targets."""

import json
from pathlib import Path

import numpy as np
import pytest

import prmdsl
from tests.support.models import invoke

WORLD = """
observations x: 0..4
start x = 2
actions left, right
transitions {
  on left  -> 0.8: x = max(x - 1, 0) | else: stay
  on right -> 0.8: x = min(x + 1, 4) | else: stay
}
labels {
  a: next(x) == 0
  b: next(x) == 4
}
"""
PATROL = "machine { states p, q, r \n p on a -> q \n q on b -> r \n r on a -> p reward 1 }"
ERRAND = (
    "machine { states p, q, done \n terminal done \n p on a -> q \n q on b -> done reward 1 }\n"
)
COSTS = "machine { states p, q, done \n terminal done \n p on a -> q \n q on b -> done \n on any -> stay reward -1 }"


@pytest.mark.parametrize(
    "text", [PATROL, ERRAND + "discount 0.9", ERRAND + "horizon 9", ERRAND + "reward -0.03", COSTS]
)
def test_it_finds_a_deterministic_machine_and_its_regret_levels_off(text):
    result = prmdsl.learn(prmdsl.loads(WORLD + text), "infer-prm", 8000, hidden=True)
    assert result.best_guess_score == pytest.approx(result.optimum)
    early = np.interp(4000, result.checkpoints, result.gap_regret_curve)
    assert result.gap_regret - early < 0.5 * early


def test_a_saved_run_holds_a_machine_whose_controller_is_its_best_guess(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("true.prm").write_text(WORLD + PATROL.replace("a -> q", "a -> 0.5: q | else: stay"))
    invoke("learn", "true.prm", "--hidden", "-a", "infer-prm", "--steps", 2000, "--out", "results")
    saved = json.loads(Path("results/runs/infer-prm-0.json").read_text())
    Path("machine.prm").write_text(saved["machine"])
    Path("inferred.prm").write_text(f'include "machine.prm"\n{WORLD}')
    inferred = prmdsl.load("inferred.prm")
    prmdsl.save_policy(inferred, prmdsl.solve(inferred, hidden=True).policy, "controller.json")
    assert inferred.sizes["machine_states"] == 3
    earned = prmdsl.policy_gain(prmdsl.load("true.prm"), "controller.json")
    assert earned == pytest.approx(saved["best_guess_gain"], rel=0.02)
    assert saved["best_guess_gain"] > 0.97 * saved["gain"]


def test_it_cannot_tell_apart_machines_that_pay_alike():
    disguised = PATROL.replace("p, q, r", "p, q, r, s").replace("-> r", "-> 0.5: r | 0.5: s")
    disguised = disguised.replace("}", "\n s on a -> p reward 1 }")
    first, second = (
        prmdsl.learn(prmdsl.loads(WORLD + text), "infer-prm", 1000, hidden=True)
        for text in (PATROL, disguised)
    )
    assert first.machine == second.machine
    assert first.reward_curve.tolist() == second.reward_curve.tolist()


def test_a_run_with_no_reward_yet_has_a_machine_with_one_state():
    result = prmdsl.learn(prmdsl.loads(WORLD + PATROL), "infer-prm", 1, hidden=True)
    assert "q1" not in result.machine
    assert result.best_guess_gain == 0


def test_it_needs_the_worlds_rewards_only_if_the_world_pays():
    options = {"hidden": True, "unknown_rewards": True}
    result = prmdsl.learn(prmdsl.loads(WORLD + PATROL), "infer-prm", 1500, **options)
    assert result.best_guess_gain == pytest.approx(result.gain)
    with pytest.raises(prmdsl.PrmdslError, match="needs the world's mean rewards"):
        prmdsl.learn(prmdsl.loads(WORLD + "reward -0.1\n" + PATROL), "infer-prm", 10, **options)


def test_a_small_reward_does_not_hide_a_large_one_that_needs_a_run_of_one_label():
    counter = """machine {
      states k: 0..4
      k < 4 on a  -> k = k + 1
      k == 4 on b -> k = 0 reward 10
      on b        -> k = 0 reward 0.2
    }"""
    world = WORLD.replace("0.8: ", "").replace(" | else: stay", "")
    result = prmdsl.learn(prmdsl.loads(world + counter), "infer-prm", 4000, hidden=True)
    assert result.best_guess_gain == pytest.approx(10 / 11)
