import os

from hypothesis import HealthCheck, settings

from prmdsl.support import interpreting

# The tests are of the compiled kernels, whatever the cache holds.
interpreting._SECONDS = 0

# PRMDSL_EXAMPLES=5000 turns the property tests into a long, unseeded search.
EXAMPLES = int(os.environ.get("PRMDSL_EXAMPLES", 0))
settings.register_profile(
    "prmdsl",
    max_examples=EXAMPLES or 100,
    derandomize=not EXAMPLES,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("prmdsl")
