"""For the tests that start real processes."""

import time


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.02)


def figures(output):
    """The runs in `learn`'s JSON, without their times."""
    return [
        {key: value for key, value in run.items() if key != "seconds"} for run in output["runs"]
    ]
