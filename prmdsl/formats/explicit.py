"""What the exports that list every product state share."""

import numpy as np
from scipy import sparse

from prmdsl.model.model import Model
from prmdsl.planning.gain import induced_chain
from prmdsl.support.arrays import Floats, Ints


def listed_tables(model: Model, policy: Ints | None) -> tuple[Ints, sparse.csr_array, Floats]:
    """The states, with a row of transitions and a reward for each of their choices."""
    if policy is None:
        return np.arange(len(model.closed)), model.product.transitions, model.product.rewards
    states, chain, rewards = induced_chain(model.product, policy)
    return states, chain.sorted_indices(), rewards[:, None]
