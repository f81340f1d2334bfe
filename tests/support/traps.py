"""Generated tasks on which hope can keep a learner from a good policy. None has an objective."""

import numpy as np


def rare_prize(seed):
    """Digging at the end of a path seldom wins, but is best. Most other actions wait for free."""
    rng = np.random.default_rng(seed)
    end, chance = rng.integers(1, 6), rng.choice([0.01, 0.02, 0.1])
    return f"""
        observations x: 0..{end + 2}
        actions safe, go, dig
        transitions {{
          on safe -> x = {end + 2}
          x < {end} on go -> {rng.choice([1, 0.7, 0.4])}: x = x + 1 | else: stay
          x == {end} on dig -> {chance}: x = {end + 1} | else: x = {end + 2}
          on any -> stay
        }}
        reward {2 / chance} if next(x) == {end + 1} else {rng.choice([0.2, 0.5, 1])} if safe else 0
        terminal x > {end}
        """


def large_penalty(seed):
    """Rushing risks a penalty. Care costs a little, and is worth it in some and not in others."""
    rng = np.random.default_rng(seed)
    end, penalty = rng.integers(2, 6), rng.choice([100, 1000])
    return f"""
        observations x: -1..{end}
        start x = 0
        actions careful, rush, quit
        transitions {{
          on careful -> 0.5: x = x + 1 | else: stay
          on rush -> {10 / penalty}: x = -1 | else: x = x + 1
          on quit -> x = {end}
        }}
        reward -{penalty} if next(x) < 0 else 0.3 if quit else 1 if next(x) == {end} else -{[0.01, 0.4][seed % 2]}
        terminal x < 0 or x == {end}
        """


def toll_road(seed):
    """Waiting is cheap, and the way out is dear. In some every reward is noisy."""
    rng = np.random.default_rng(seed)
    end, noise = rng.integers(1, 7), ["0", "uniform(-1, 1)", "normal(0, 1)"][seed % 3]
    return f"""
        observations x: 0..{end}
        actions wait, go, back
        transitions {{
          on wait -> stay
          on go -> {rng.choice([1, 0.6])}: x = x + 1 | else: stay
          on back -> x = max(x - 1, 0)
        }}
        reward -5 if go else -{rng.choice([0.01, 0.1])}
        reward {noise}
        terminal x == {end}
        """


def far_reward(seed):
    """A discount of 0.9 leaves between 2e-3 and 3e-8 of the reward at the end of this corridor."""
    rng = np.random.default_rng(seed)
    end = rng.integers(60, 130)
    return f"""
        observations x: 0..{end}
        actions back, ahead
        transitions {{
          on back -> x = max(x - 1, 0)
          on ahead -> {rng.choice([1, 0.8])}: x = x + 1 | else: stay
        }}
        reward 1 if next(x) == {end} else 0
        terminal x == {end}
        """
