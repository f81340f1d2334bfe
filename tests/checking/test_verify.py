import pytest

import prmdsl
from tests.support.models import invoke, invoke_json, load, path_of, small

GAIN = 'R{"reward"}max=? [ S ]'


def test_values_truths_and_infinity():
    formulas = (
        GAIN,
        'Pmax=? [ !"office" U obs=vault ]',
        'Pmax>0.9 [ F<=1 "office" ]',
        'R{"steps"}max=? [ F "has_key" ]',
    )
    results = invoke_json("verify", path_of("door"), *formulas)["results"]
    assert [result["property"] for result in results] == list(formulas)
    assert [result["value"] for result in results] == [
        pytest.approx(0.139959432),
        pytest.approx(0.2),
        False,
        "inf",
    ]


def test_storms_gain_for_a_learned_policy_is_its_policy_gain(tmp_path):
    model = path_of("laundry")
    learned = invoke_json("learn", model, "-a", "ucrl-prm-b", "--steps", "1e6", "--out", tmp_path)
    policy = tmp_path / "runs/ucrl-prm-b-0.json"
    (result,) = invoke_json("verify", model, "R=? [ S ]", "--policy", policy)["results"]
    assert result["value"] == pytest.approx(learned["runs"][0]["policy_gain"], rel=1e-6)


@pytest.mark.parametrize("size", [3, 40])
def test_negative_rewards(size):
    text = small(
        f"on go -> 0.5: x = (x + 1) % {size} | else: stay\non rest -> 0.25: x = (x + 1) % {size} | else: stay",
        "x == 0",
        "on goal -> stay reward -1\non any -> stay reward -3",
    )
    model = prmdsl.loads(text.replace("0..1", f"0..{size - 1}"))
    gain, total = prmdsl.solve(model).gain, f"=? [ F x={size - 1} ]"
    formulas = [
        GAIN,
        f"Rmax>{gain - 0.01} [LRA]",
        f"Rmax>{gain + 0.01} [S]",
        "Rmin" + total,
        "Rmax" + total,
        "Rmin=? [C<=1]",
    ]
    way = 1 + 3 * (size - 2)
    assert gain < -1
    assert prmdsl.verify(model, formulas) == pytest.approx(
        [gain, True, False, -4 * way, -2 * way, -1], rel=1e-6
    )


def test_a_least_total_that_is_infinite_is_no_number():
    with pytest.raises(prmdsl.PrmdslError, match="cycle of negative reward"):
        prmdsl.verify(load("laundry"), 'Rmin=? [ F "washed" ]')


def test_names_that_the_export_had_to_change():
    text = """
        param last = 3
        let done = F == last
        observations { F: 0..last }
        observations { time: bool }
        actions max
        transitions { on max -> F = (F + 1) % 4, time = F == 0 }
        labels { init: F == 2 }
        labels { café: F == 3 }
        machine { states min, S
          min on init -> S
          S on café -> min reward 1 }"""
    targets = [
        "F=last",
        "F >= 2",
        "done",
        "time",
        '"init"',
        '"café"',
        '"S"',
        "state=S & F=max(3, 1)",
    ]
    formulas = [f'R{{"steps"}}min=? [ F {target} ]' for target in targets]
    formulas += ["Rmax=? [ S ]", "Pmax=? [ F<2 U time ]", "Pmax=? [ F<=1 F=1 ]"]
    assert prmdsl.verify(prmdsl.loads(text), formulas) == [3, 2, 3, 1, 2, 3, 3, 3, 0.25, 1, 1]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ('Pmax=? [ F "valt" ]', "did you mean `vault`?"),
        ('Pmax=? [ F "took_key" ]', "reads an action or `next`"),
        ("Pmax=? [ F z=1 ]", "unknown name `z`"),
        ('R{"cost"}max=? [ S ]', 'there is no reward "cost"'),
        ('P=? [ F "vault" ]', "write `min` or `max`"),
        ('Pmax=? [ F "vault"', "Parsing error"),
        ("", "Storm cannot check"),
    ],
)
def test_a_bad_property(formula, message):
    result = invoke("verify", path_of("door"), GAIN, formula, code=1)
    assert message in result.stderr
    assert f"`{formula}`" in result.stderr
