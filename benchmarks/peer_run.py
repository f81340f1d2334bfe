"""Runs a learner of statisticalrl-learners on an exported product, in its own environment.

Arguments: the learner, the .npz file, steps, the cap in seconds, and a seed. Prints JSON.
"""

import bisect
import contextlib
import importlib
import json
import random
import signal
import sys
import time

import numpy as np


def stop(*_):
    raise TimeoutError


def main(name, path, steps, cap, seed):
    arrays = dict(np.load(path))
    states, actions = arrays["rewards"].shape
    starts = arrays["indptr"]
    rows = [slice(starts[row], starts[row + 1]) for row in range(states * actions)]
    bounds = [arrays["data"][row].cumsum()[:-1].tolist() for row in rows]
    targets = [arrays["indices"][row].tolist() for row in rows]
    low = min(0, arrays["rewards"].min())  # The peer wants rewards between 0 and 1.
    rewards = ((arrays["rewards"] - low) / (1 - low)).ravel().tolist()
    random.seed(seed)
    np.random.seed(seed)
    module = importlib.import_module(f"statisticalrl_learners.MDPs_discrete.{name}")
    learner = getattr(module, name)(states, actions, 0.05)
    state, visits = int(arrays["start"]), [0] * len(rows)
    signal.signal(signal.SIGALRM, stop)
    signal.alarm(cap)
    started = time.perf_counter()
    with contextlib.suppress(TimeoutError), contextlib.redirect_stdout(sys.stderr):
        learner.reset(state)
        for _ in range(steps):
            action = learner.play(state)
            row = state * actions + action
            following = targets[row][bisect.bisect(bounds[row], random.random())]
            learner.update(state, action, rewards[row], following)
            visits[row] += 1
            state = following
    signal.alarm(0)
    print(json.dumps({"seconds": time.perf_counter() - started, "visits": visits}))


if __name__ == "__main__":
    main(*sys.argv[1:3], *map(int, sys.argv[3:]))
