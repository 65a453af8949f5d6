import gc
import os

from hypothesis import HealthCheck, settings

# The test workers already use every core.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# A worker holds millions of compiler objects, which the cyclic garbage collector would otherwise scan repeatedly.
gc.set_threshold(100_000)

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=25, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    """Schedule the slowest files first, so that the run does not end with one worker running them alone."""
    items.sort(key=lambda item: not item.nodeid.startswith("tests/testing/"))
