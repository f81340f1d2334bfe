"""The product's arrays, for NumPy and SciPy."""

import io

import numpy as np

from prmdsl.formats.explicit import listing
from prmdsl.model.model import Model
from prmdsl.model.policies import Deterministic


def to_npz(model: Model, policy: Deterministic | None) -> bytes:
    """The first keys are SciPy's own, so `scipy.sparse.load_npz` gives the transitions."""
    states, transitions, rewards, initial, action, step = listing(model, policy)
    product = model.product
    arrays: dict[str, object] = {
        "format": b"csr",
        "shape": transitions.shape,
        "data": transitions.data,
        "indices": transitions.indices,
        "indptr": transitions.indptr,
        "_is_array": True,
        "prmdsl_format": 1,
        "rewards": rewards,
        "start": initial.likeliest,
        "machine_state": model.product.machine_state[states],
        "observation": model.product.observation[states],
        "machine_state_names": model.machine_state_names,
        "observation_names": model.observation_names,
        "action_names": model.action_names,
    }
    arrays |= {key: x for key, x in (("policy", action), ("step", step)) if x is not None}
    # A reader of format 1 would misread such a model, and can go on reading any other.
    if model.objective == "return" or not product.available.all() or len(initial.states) > 1:
        available = np.diff(transitions.indptr).reshape(rewards.shape) > 0
        arrays |= {
            "prmdsl_format": 2,
            "objective": model.objective,
            "discount": model.discount,
            "horizon": model.horizon or 0,
            "available": available,
            "terminal": ~available.any(axis=1),
            "start_distribution": np.bincount(initial.states, initial.probability, len(states)),
        }
    buffer = io.BytesIO()
    np.savez_compressed(buffer, allow_pickle=False, **{k: np.asarray(v) for k, v in arrays.items()})
    return buffer.getvalue()
