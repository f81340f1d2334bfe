"""Probabilistic reward machines: write one, check it, solve it, learn it, export it.

The names below and `prmdsl.gym` are the public API. They load on first use, so that importing
the package costs neither SciPy nor Numba.
"""

import importlib
from typing import TYPE_CHECKING, Any

from prmdsl.errors import PrmdslError as PrmdslError
from prmdsl.version import __version__ as __version__

if TYPE_CHECKING:
    from prmdsl.interop.prism.export import to_prism as to_prism
    from prmdsl.interop.storm import verify as verify
    from prmdsl.language.diagnostics import ModelError as ModelError
    from prmdsl.learning.learner import make_learner as make_learner
    from prmdsl.learning.run import learn as learn
    from prmdsl.model import Model as Model
    from prmdsl.model import load as load
    from prmdsl.model import loads as loads
    from prmdsl.planning.analysis import analyze as analyze
    from prmdsl.planning.gain import policy_gain as policy_gain
    from prmdsl.planning.gain import solve as solve
    from prmdsl.policies import load_policy as load_policy
    from prmdsl.policies import save_policy as save_policy
    from prmdsl.simulation.simulate import simulate as simulate

_HOMES = {
    "Model": "model",
    "ModelError": "language.diagnostics",
    "PrmdslError": "errors",
    "analyze": "planning.analysis",
    "learn": "learning.run",
    "load": "model",
    "load_policy": "policies",
    "loads": "model",
    "make_learner": "learning.learner",
    "policy_gain": "planning.gain",
    "save_policy": "policies",
    "simulate": "simulation.simulate",
    "solve": "planning.gain",
    "to_prism": "interop.prism.export",
    "verify": "interop.storm",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'prmdsl' has no attribute {name!r}")
    return getattr(importlib.import_module(f"prmdsl.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
