"""Work that does not fit in memory gets an error with a remedy, and never a crash."""

import gc
import os
import subprocess
import sys
import weakref

import numpy as np
import pytest

import zvframework as zv
from tests.helpers import DATA, normal_draws, polynomial
from zvframework._utils import memory

linux = pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the limit")
CAPPED = """
import resource, sys, warnings
import numpy as np, zvframework as zv
zv.summary, warnings.simplefilter("ignore")
x = np.random.default_rng(0).standard_normal((4, 10, 20_000))
def draws(dim):
    return zv.Draws(x.reshape(4, -1, dim), -x.reshape(4, -1, dim))
for spare, job in zip(sys.argv[1::2], sys.argv[2::2]):
    used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (used + int(spare) * 2**20, resource.RLIM_INFINITY))
    try:
        print(eval(job).mean.shape)
    except zv.InputError as error:
        print(error)
"""


def capped(*jobs):
    """Run each job with so many MiB to spare, and return the shape or the error that it gives."""
    done = subprocess.run(
        [sys.executable, "-c", CAPPED, *(str(part) for job in jobs for part in job)],
        capture_output=True,
        text=True,
        cwd=DATA.parents[1],
        env=os.environ | {"OPENBLAS_NUM_THREADS": "2"},
        timeout=300,
    )
    assert not done.returncode, done.stderr
    return done.stdout.splitlines()


@linux
def test_wide_input_under_an_address_space_limit():
    wide, covariance, cdf, table = capped(
        (1024, "zv.estimate(draws(20_000))"),
        (1024, "zv.covariance(draws(400))"),
        (1024, "zv.cdf(draws(400), np.linspace(-4, 4, 10**5))"),
        (1024, "zv.summary(draws(400), quantiles=np.linspace(0.01, 0.99, 99))"),
    )
    assert wide == "(20000,)"
    assert covariance.startswith("The covariance matrix of 400 quantities would need")
    assert cdf.startswith("40,000,000 estimates from 2,000 draws would need")
    assert "draws would need" in table


@linux
def test_blas_and_our_threads_never_find_the_memory_gone():
    job = "zv.Estimator(zv.Schrodinger(), zv.Polynomial(2)).estimate(draws(20), check=False)"
    found = capped(*((spare, job) for spare in (20, 50, 90, 10, 40, 70, 100, 150)))
    assert all(line == "(20,)" or "memory" in line for line in found)
    assert (found[0].startswith("Linear algebra"), found[-1]) == (True, "(20,)")


def greedy(x):
    return np.empty((len(x), 2**48))


@pytest.mark.parametrize(
    "entry",
    [
        *(zv.estimate, zv.average, zv.variance, zv.std, zv.covariance, zv.probability),
        *(zv.log_expectation, zv.summary, polynomial(1).estimate, polynomial(1).fit),
        lambda draws, f: zv.quantile(draws, 0.5, f),
        lambda draws, f: zv.cdf(draws, 0.0, f),
        lambda draws, f: zv.density(draws, 0.0, f),
    ],
)
def test_a_shortage_in_any_estimate_gets_a_remedy(entry):
    with pytest.raises(zv.InputError, match=r"does not fit in memory.*fewer"):
        entry(zv.Draws(*normal_draws()), greedy)


def test_a_shortage_in_draws_and_their_files_gets_a_remedy(tmp_path, monkeypatch):
    huge = np.broadcast_to(np.float32(0), (4, 2**48, 2))
    for entry in (zv.Draws, zv.diagnostics.rhat, zv.diagnostics.effective_sample_size):
        with pytest.raises(zv.InputError, match="does not fit in memory"):
            entry(huge)
    zv.Draws(*normal_draws((4, 2**16, 2))).save(tmp_path / "run")
    monkeypatch.setattr(memory, "memory_limit", lambda: 2.0**22)
    with pytest.raises(zv.InputError, match=r"would need 8 MiB.*mmap_mode"):
        zv.Draws.load(tmp_path / "run")
    monkeypatch.setattr("io.TextIOWrapper", lambda *_: greedy([0]))
    for reader in (zv.read_csv, zv.read_stan):
        with pytest.raises(zv.InputError, match="does not fit in memory"):
            reader(DATA / "stan/shapes_sample.csv")


@pytest.mark.parametrize(
    ("error", "raised"),
    [
        (MemoryError(), zv.InputError),
        (OSError(12, "as mmap reports it"), zv.InputError),
        (ImportError("a.so: failed to map segment from shared object"), zv.InputError),
        (RuntimeError("can't start new thread"), zv.InputError),
        (RuntimeError("of the user's own"), RuntimeError),
    ],
)
def test_each_sign_of_a_shortage_is_known(error, raised):
    with pytest.raises(raised), memory.explained_shortage():
        raise error


def test_the_error_does_not_hold_on_to_the_work():
    held = []

    def f(x):
        work = np.ones(3)
        held.append(weakref.ref(work))
        return greedy(x)

    with pytest.raises(zv.InputError) as kept:
        zv.estimate(zv.Draws(*normal_draws()), f)
    gc.collect()
    assert (kept.value is not None, held[0]()) == (True, None)
