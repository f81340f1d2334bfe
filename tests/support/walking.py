"""Steps of a model for the step-by-step API, drawn without prmdsl's simulator."""

import bisect
import random

import numpy as np


class System:
    """Pays the mean reward of the label that it draws."""

    def __init__(self, model, seed):
        self.model, self.random, self.state = model, random.Random(seed), model.product.start
        matrix = model.product.transitions
        self.targets = [row.tolist() for row in np.split(matrix.indices, matrix.indptr[1:-1])]
        self.bounds = [
            row.cumsum()[:-1].tolist() for row in np.split(matrix.data, matrix.indptr[1:-1])
        ]
        self.pairs = np.column_stack(
            [model.product.machine_state, model.product.observation]
        ).tolist()

    def step(self, action):
        known, (q, o) = self.model.structure, self.pairs[self.state]
        row = self.state * known.actions + action
        self.state = self.targets[row][bisect.bisect(self.bounds[row], self.random.random())]
        next_q, next_o = self.pairs[self.state]
        return q, o, action, known.mean_reward(q, o, action, next_o), next_q, next_o


def random_steps(model, count):
    system = System(model, 0)
    return [system.step(system.random.randrange(model.structure.actions)) for _ in range(count)]
