"""Models and Gymnasium. Importing this registers the id `prmdsl/Model-v0`."""

from prmdsl.gym.environment import ModelEnv, make_env

__all__ = ["make_env"]
_ModelEnv = ModelEnv  # The entry point that saved specs name.
