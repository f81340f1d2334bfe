"""The product's arrays, for NumPy and SciPy."""

import io

import numpy as np

from prmdsl.formats.explicit import listed_tables
from prmdsl.model.model import Model
from prmdsl.support.arrays import Ints

NPZ_FORMAT = 1


def to_npz(model: Model, policy: Ints | None) -> bytes:
    """The first keys are SciPy's own, so `scipy.sparse.load_npz` gives the transitions."""
    states, transitions, rewards = listed_tables(model, policy)
    arrays = {
        "format": b"csr",
        "shape": transitions.shape,
        "data": transitions.data,
        "indices": transitions.indices,
        "indptr": transitions.indptr,
        "_is_array": True,
        "prmdsl_format": NPZ_FORMAT,
        "rewards": rewards,
        "start": np.searchsorted(states, model.product.start),
        "machine_state": model.product.machine_state[states],
        "observation": model.product.observation[states],
        "machine_state_names": model.machine_state_names,
        "observation_names": model.observation_names,
        "action_names": model.action_names,
    }
    if policy is not None:
        arrays["policy"] = policy[states]
    buffer = io.BytesIO()
    np.savez_compressed(buffer, allow_pickle=False, **{k: np.asarray(v) for k, v in arrays.items()})
    return buffer.getvalue()
