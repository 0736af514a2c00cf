import os
from importlib.metadata import version

# The models are tiny, so it takes far longer to optimise their code than to run it.
# NUMBA_OPT=0 is no help: Numba then caches nothing, and compiles a model again at every use.
os.environ.setdefault("PYTENSOR_FLAGS", "gcc__cxxflags=-O0")
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
if version("jax").startswith("0.10."):  # XLA aborts on a flag that it does not know
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")


def pytest_configure(config):
    """Leave other libraries' warnings alone in this folder; ours stay errors."""
    for rule in ("ignore", "error::zvframework.ZVWarning"):
        config.addinivalue_line("filterwarnings", rule)
