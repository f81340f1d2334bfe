import math

import pytest

import prmdsl
from tests.support.models import REFERENCE, each_reference, load, load_reference, path_of


@each_reference([entry for entry in REFERENCE["models"] if "diameter" in entry])
def test_reference_diameters(entry):
    analysis = prmdsl.analyze(load_reference(entry))
    for key in ("diameter", "max_restricted_diameter", "c_M"):
        assert getattr(analysis, key) == pytest.approx(entry[key], rel=1e-8)


@pytest.mark.parametrize(("size", "diameter"), [(6, 14.72), (12, 34.72), (20, 61.39)])
def test_riverswims_published_diameters(size, diameter):
    world = path_of("riverswim_patrol").read_text().partition("machine {")[0]
    model = prmdsl.loads(world + "machine { states only }", {"N": size})
    assert round(prmdsl.analyze(model).diameter, 2) == diameter


def test_slow_and_weakly_communicating_models():
    assert prmdsl.analyze(load("slow_mixing")).diameter == pytest.approx(1e7)
    assert prmdsl.analyze(load("warm_up")).diameter == pytest.approx(4)
    with pytest.raises(prmdsl.ModelError, match="not communicating"):
        prmdsl.analyze(load("trap"))


def test_supports_and_bounds_of_the_door_worked_out_from_its_text():
    analysis = prmdsl.analyze(load("door"), steps=10**4, delta=0.1)
    D, T = 5.88509317, 10**4
    assert (analysis.world_support, analysis.machine_support, analysis.relevant_labels) == (8, 3, 2)
    worst = analysis.restricted_diameters.reshape(2, 3).max(axis=0)
    assert analysis.c_M_prime == pytest.approx(worst**2 @ [3, 3, 2])
    assert analysis.episode_bound == pytest.approx(6 * math.log2(8 * T / 6) + 2 * math.log2(4 * T))
    expected = (
        6 * D * math.sqrt((math.log(12_000) + 3) * 6 * T)
        + 6 * D * math.sqrt((math.log(4000) + 2) * 2 * T)
        + (D + 1) * math.sqrt((T + 1) / 2 * math.log(10 * math.sqrt(T + 1)))
        + 8 * D * math.log(T)
    )
    assert analysis.regret_bound == pytest.approx(expected)
    assert "exceeds the trivial bound" in repr(analysis)


def test_bounds_scale_with_the_range_of_rewards():
    text = path_of("door").read_text().replace("reward 1", "reward -30")
    ratio = (
        prmdsl.analyze(prmdsl.loads(text)).regret_bound / prmdsl.analyze(load("door")).regret_bound
    )
    assert ratio == pytest.approx(30)


def test_no_bound_is_promised_from_a_transient_start():
    analysis = prmdsl.analyze(load("lobby"))
    assert analysis.regret_bound == analysis.trivial_bound == 10**6
    assert "does not apply" in repr(analysis)
    assert "order of growth" not in repr(analysis)
