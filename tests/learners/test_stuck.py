"""No learner gets stuck, on families of models that are made to trap one."""

import numpy as np
import pytest

import prmdsl
from tests.support import traps

pytestmark = pytest.mark.usefixtures("few_checkpoints")

LEARNERS = ["ucrl-prm-kl", "ucrl2-kl", "psrl-prm", "ucrl-prm-rules"]


def late_regret_per_episode(result):
    """Over the last quarter of the steps."""
    start = result.checkpoints.searchsorted(0.75 * result.steps)
    late = result.gap_regret - result.gap_regret_curve[start]
    return late / max(1, result.task_episodes / 4)


def corridor(seed):
    """Quitting at once is best. The corridor is longer than the limit, and ends in a poor gamble."""
    rng = np.random.default_rng(seed)
    limit, speed = int(rng.integers(5, 25)), rng.choice([1, 0.8, 0.5])
    reward, objective = [
        ("1 if next(x) == -1 else 0", ""),
        ("1 if next(x) == -1 else 0", "discount 0.999"),
        ("0 if next(x) == -1 else -50 if next(x) == -2 else -0.2", ""),
    ][seed % 3]
    text = f"""
        observations x: -2..{limit + 5}
        start x = 0
        actions quit, walk
        transitions {{
          x == 0 on quit -> 0.5: x = -1 | else: x = -2
          x == {limit + 5} on quit -> 0.1: x = -1 | else: x = -2
          on quit -> x = -2
          on walk -> {speed}: x = min(x + 1, {limit + 5}) | else: stay
        }}
        reward {reward}
        terminal x < 0
        {objective}"""
    return prmdsl.loads(text), limit


@pytest.mark.parametrize("seed", range(9))
def test_it_does_not_walk_for_ever_to_a_step_beyond_the_limit(seed, no_worse):
    model, limit = corridor(seed)
    for name in LEARNERS:
        steps = 10_000 if name == "psrl-prm" else 100_000
        result = prmdsl.learn(model, name, steps, episode_limit=limit)
        # A stuck learner has every episode cut, and loses about the optimum in each.
        assert result.cut_episodes < 0.1 * result.task_episodes, name
        assert late_regret_per_episode(result) < 0.05 * abs(result.value), name
        no_worse(result.gap_regret)


@pytest.mark.parametrize("speed", [1, 0.7])
@pytest.mark.parametrize("name", LEARNERS)
def test_cuts_do_not_hide_a_prize_just_within_the_limit(name, speed):
    model = prmdsl.loads(f"""
        observations x: -1..8
        start x = 0
        actions quit, walk, back
        transitions {{
          on quit -> x = -1
          on walk -> {speed}: x = x + 1 | else: stay
          on back -> x = max(x - 1, 0)
        }}
        reward 1 if next(x) == 8 else 0.6 if x == 0 and quit else 0
        terminal x < 0 or x == 8""")
    result = prmdsl.learn(model, name, 50_000, episode_limit=round(10 / speed**2))
    assert result.reward_curve[-1] * 8 / speed == pytest.approx(1, abs=0.15)


def waiting_room(seed):
    """Waiting goes round a ring and costs a little. Leaving costs far more, but only once."""
    rng = np.random.default_rng(seed)
    ring, way_out = rng.integers(1, 8), rng.integers(1, 6)
    return prmdsl.loads(f"""
        observations x: {-way_out}..{ring - 1}
        start x = 0
        actions wait, leave
        transitions {{
          x < 0 on any -> x = x - 1
          on wait  -> {rng.choice([1, 0.5])}: x = (x + 1) % {ring} | else: stay
          on leave -> x = -1
        }}
        reward -{100 / way_out} if next(x) < 0 else -{rng.choice([0.005, 0.02, 0.1])}
        terminal x == {-way_out}""")


@pytest.mark.parametrize("seed", range(6))
def test_it_pays_once_rather_than_wait_for_ever(seed, no_worse):
    model = waiting_room(seed)
    assert prmdsl.learn(model, "ucrl-prm-rules", 20_000).gap_regret == pytest.approx(0, abs=1e-6)
    # This one must first rule out that waiting ends the episode for free.
    result = prmdsl.learn(model, "ucrl-prm-kl", 2 * 10**6)
    assert result.cut_episodes < 0.01 * result.task_episodes
    assert late_regret_per_episode(result) < 0.1
    no_worse(result.gap_regret)


def test_it_waits_for_ever_where_that_is_free():
    model = prmdsl.loads("""
        observations inside, out
        actions wait, leave
        transitions {
          on wait  -> stay
          on leave -> out
        }
        reward -100 if leave else 0
        terminal out""")
    for name in LEARNERS:
        assert prmdsl.learn(model, name, 20_000).gap_regret <= 100, name


@pytest.mark.parametrize("objective", ["discount 0.9", "discount 0.5", "discount 0.9\nhorizon 400"])
@pytest.mark.parametrize(("length", "speed", "prize"), [(120, 1, 1), (300, 1, 50), (90, 0.6, 1e-3)])
def test_it_sees_a_distant_discounted_reward(length, speed, prize, objective):
    model = prmdsl.loads(f"""
        observations x: 0..{length}
        actions back, ahead
        transitions {{
          on back  -> x = max(x - 1, 0)
          on ahead -> {speed}: x = x + 1 | else: stay
        }}
        reward {prize} if next(x) == {length} else 0
        terminal x == {length}
        {objective}""")
    result = prmdsl.learn(model, "ucrl-prm-rules", 3000)
    assert result.cut_episodes == 0
    assert result.task_episodes > 0.85 * 3000 * speed / length - 1


def late_loss(result):
    """The regret of an episode in the last quarter of the steps, as a share of the optimum."""
    start = result.checkpoints.searchsorted(0.75 * result.steps)
    curve = result.gap_regret_curve if result.discount == 1 else result.regret_curve
    episodes = result.task_episodes - result.episode_curve[start]
    return (curve[-1] - curve[start]) / episodes / abs(result.value)


@pytest.mark.parametrize("limit", [30, 1000])
@pytest.mark.parametrize("unknown", [False, True])
def test_it_does_not_wait_for_a_prize_that_waiting_never_wins(unknown, limit):
    for seed in range(3):
        model, options = prmdsl.loads(traps.rare_prize(seed)), {"episode_limit": limit}
        result = prmdsl.learn(model, "ucrl-prm-kl", 250_000, unknown_rewards=unknown, **options)
        assert late_loss(result) < 0.05


def test_it_still_finds_a_prize_that_waiting_seldom_wins():
    model = prmdsl.loads("""
        observations inside, won, out
        actions wait, leave
        transitions {
          on wait  -> 2e-4: won | else: stay
          on leave -> out
        }
        reward 100 if next(won) else 1 if leave else 0
        terminal won or out""")
    assert prmdsl.learn(model, "ucrl-prm-kl", 250_000).policy_value == pytest.approx(100)


@pytest.mark.parametrize("seed", range(3))
def test_it_does_not_wait_for_a_reward_that_it_does_not_know(seed):
    model = prmdsl.loads(traps.toll_road(seed))
    assert late_loss(prmdsl.learn(model, "ucrl-prm-kl", 250_000, unknown_rewards=True)) < 0.01


def test_posterior_sampling_learns_a_cost():
    model = prmdsl.loads("""
        observations playing, over
        actions cheap, dear, ruinous
        transitions { on any -> over }
        reward -1 if cheap else -2 if dear else -100
        terminal over""")
    assert late_loss(prmdsl.learn(model, "psrl-prm", 3000, unknown_rewards=True)) < 0.05


def test_it_stops_looking_for_a_shortcut_to_a_distant_reward():
    model = prmdsl.loads(traps.far_reward(0), discount=0.9)
    assert late_loss(prmdsl.learn(model, "ucrl-prm-kl", 10**6)) < 0.05
