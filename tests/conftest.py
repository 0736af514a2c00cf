import gc
import os

import pytest

# The tests run in parallel processes on small arrays, where BLAS threads only get in the way.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
# The samplers' compilers make millions of objects, which Python would search for cycles too often.
gc.set_threshold(100_000)


def pytest_addoption(parser):
    parser.addoption(
        "--seed", type=int, default=0, help="give every seeded NumPy generator another stream"
    )


def pytest_configure(config):
    config.addinivalue_line("markers", "fixed_seed: needs its very draws, so --seed leaves it out")
    if shift := config.getoption("seed"):
        shift_seeds(shift)


def pytest_runtest_setup(item):
    """The manual shows the output of the seeds that it names, so it has fixed seeds too."""
    fixed = item.get_closest_marker("fixed_seed") or item.path.name == "test_docs.py"
    if fixed and item.config.getoption("seed"):
        pytest.skip("needs its own seed")


def shift_seeds(shift):
    """Make `default_rng` mix `shift` into each integer seed. Equal seeds still give equal draws."""
    import numpy as np

    default_rng = np.random.default_rng

    def shifted(seed=None):
        return default_rng([seed, shift] if isinstance(seed, int | np.integer) else seed)

    np.random.default_rng = shifted
