"""Runs too long to sort: tallies and batch sums, against NumPy and the ranks of all the draws."""

import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import signal, stats

import zvframework as zv
from zvframework.diagnostics.mixing import mixing_table
from zvframework.draws.design import Design
from zvframework.draws.quantities import Quantities
from zvframework.laws import standard
from zvframework.marginals import passes

LEVELS = np.array([1e-4, 0.01, 0.05, 0.2, 0.35, 0.5, 0.65, 0.8, 0.95, 0.9999])
FORMS = {
    "normal": lambda x: x[..., 0],
    "skewed": lambda x: np.exp(2 * x[..., 0]),
    "cauchy": lambda x: x[..., 0] / x[..., 1],
    "two modes": lambda x: x[..., 0] + 20 * (x[..., 1] > 0),
    "inflated": lambda x: np.maximum(x[..., 0], 0),
    "counts": lambda x: np.round(2 * x[..., 0]),
    "constant": lambda x: 0 * x[..., 0] + 2,
}


@pytest.fixture(autouse=True)
def in_pieces(monkeypatch):
    monkeypatch.setattr(passes, "_MOST_SORTED", 0)
    monkeypatch.setattr(passes, "_PIECE_ROWS", 8000)


def chains(shape=(4, 50_001, 2), seed=0):
    """Return standard normal Markov chains with the autocorrelation time 4."""
    noise = np.random.default_rng(seed).standard_normal(shape)
    noise[:, 0] /= 0.8
    return signal.lfilter([0.8], [1, -0.6], noise, axis=1)


def tallied(draws, f=None):
    return next(passes.empiricals(draws, Quantities.of(f, draws)))


def both_ways(monkeypatch, call):
    found = call()
    with monkeypatch.context() as patch:
        patch.setattr(passes, "_MOST_SORTED", 2**30)
        return found, call()


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("form", FORMS)
def test_quantiles_and_shares_are_numpys_to_a_small_part_of_their_errors(form, weighted):
    x = chains()
    y, weights = FORMS[form](x).ravel(), np.exp(x[..., 0].ravel() * weighted)
    found = tallied(zv.Draws(x, log_weights=x[..., 0] if weighted else None), FORMS[form])
    assert found.discrete == (form in ("inflated", "counts", "constant"))
    assert found.values[[0, -1]].tolist() == [y.min(), y.max()]
    assert len(found.values) < len(y) / 15
    stepped = {"method": "inverted_cdf", "weights": weights} if weighted or found.discrete else {}
    exact, quantiles = np.quantile(y, LEVELS, **stepped), found.quantile(LEVELS)[0]
    assert (np.abs(quantiles.mean - exact) <= 0.15 * quantiles.se).all()
    shares = found.cdf(exact)
    counted = [np.average(y <= point, weights=weights) for point in exact]
    assert (np.abs(shares.mean - counted) <= 0.15 * shares.se).all()


@pytest.mark.filterwarnings("ignore:The posterior has several modes")
@pytest.mark.parametrize("weighted", [False, True])
def test_answers_and_errors_are_those_of_the_sorted_draws(monkeypatch, weighted):
    x = chains()
    draws = zv.Draws(x, log_weights=x[..., 0] / 2 if weighted else None)
    f = {form: FORMS[form] for form in ("normal", "two modes", "inflated", "counts")}
    smooth = {"normal": FORMS["normal"], "folded": lambda x: np.abs(x[:, 0])}
    for call, apart, rel in [
        (lambda: zv.quantile(draws, LEVELS, f, check=False), 0.15, 0.15),
        (lambda: zv.cdf(draws, [-np.inf, -2, 0, 0.3, 30], f, check=False), 0.15, 0.15),
        (lambda: zv.hdi(draws, 0.9, f, check=False), 1.0, 0.5),  # its width has a flat minimum
        # A close call can halve the bandwidth at one point.
        (lambda: zv.density(draws, [-np.inf, -1, 0, 1, 30], smooth, check=False), 0.6, 0.5),
    ]:
        found, exact = both_ways(monkeypatch, call)
        assert (np.abs(found.mean - exact.mean) <= apart * exact.se).all()
        assert found.se == pytest.approx(exact.se, rel=rel)


def test_kernels_narrower_than_a_bin_do_not_lower_the_error_of_a_density(monkeypatch):
    draws = zv.Draws(chains((4, 25_000, 1)).repeat(8, axis=1))  # as if most moves were rejected
    points = np.linspace(-1, 1, 21)
    found, exact = both_ways(monkeypatch, lambda: zv.density(draws, points, check=False))
    # Each log ratio has a standard deviation of under 0.1, and there are 21.
    assert np.log(found.se / exact.se).mean() == pytest.approx(0, abs=0.08)
    assert found.se == pytest.approx(exact.se, rel=0.4)


@pytest.mark.parametrize("values", [300, 3000])
def test_the_shares_of_a_few_thousand_values_are_exact(values):
    rng = np.random.default_rng(1)
    y = rng.choice(values, (4, 50_000), p=rng.dirichlet(np.full(values, 0.5))).astype(float)
    atoms, counts = np.unique(y, return_counts=True)
    assert tallied(zv.Draws(y[..., None])).shares(atoms)[0] == pytest.approx(
        counts.cumsum() / y.size, abs=1e-12
    )


def test_the_outermost_draws_are_kept():
    y = chains()[..., :1]
    assert tallied(zv.Draws(y)).values[:1000].tolist() == np.sort(y.ravel())[:1000].tolist()


def test_a_gap_stays_empty():
    y = np.random.default_rng(2).random((4, 50_000, 1))
    y += y > 0.4
    assert np.ptp(tallied(zv.Draws(y)).shares(np.array([0.401, 1.399]))[0]) == 0


def test_controlled_answers_hold_the_truth():
    x = np.log(np.random.default_rng(3).gamma(5, size=(4, 10_000, 1)))
    draws, law, levels = zv.Draws(x, 5 - np.exp(x)), stats.loggamma(5), [0.05, 0.5, 0.95]
    points = law.ppf(levels)
    for found, truth in [
        (zv.quantile(draws, levels), points),
        (zv.density(draws, points), law.pdf(points)),
    ]:
        assert (np.abs(found.mean - truth) < 4 * found.se).all()
        assert (found.variance_ratio > 100).all()


@pytest.mark.parametrize(
    ("shape", "walkers"), [((4, 50_001, 2), 1), ((12, 10_001, 2), 6), ((4000, 41, 2), 1)]
)
def test_mixing_is_that_of_the_ranks_of_all_the_draws(monkeypatch, shape, walkers):
    monkeypatch.setattr(passes, "_BATCHES", 2**14)
    x = chains(shape)
    wide = x[..., 0].copy()
    wide[0] *= 1.5  # which only the folded R-hat sees
    x, f = np.dstack([x, wide]), FORMS | {"wide": lambda x: x[..., 2]}
    exact = mixing_table(np.stack([form(x) for form in f.values()], axis=2))
    stored = x.reshape(-1, walkers, shape[1], 3).swapaxes(1, 2).reshape(len(x) // walkers, -1, 3)
    draws = zv.Draws(stored, design=Design(unit=walkers))
    found = passes.mixing_of(draws, Quantities.of(f, draws))
    assert found["r_hat"] - 1 == pytest.approx(exact["r_hat"] - 1, rel=0.03, abs=1e-5)
    # An autocorrelation time from 16,000 batches has a relative error of about 0.025.
    assert found["ess_bulk"] == pytest.approx(exact["ess_bulk"], rel=0.1)
    assert found["ess_tail"][:-1] == pytest.approx(exact["ess_tail"][:-1], rel=0.1)
    assert found["ess_tail"][-1] < 1.1 * exact["ess_tail"][-1]  # batches see a disagreement sooner


def test_chains_that_disagree_are_flagged():
    x = chains((4, 5000, 1))
    x[0] += 2
    with pytest.warns(zv.ZVWarning, match="converged"):
        assert zv.summary(zv.Draws(x, -x)).columns["r_hat"] > 1.2


def test_chains_too_short_to_split_have_no_diagnostics():
    draws = zv.Draws(chains((2, 3, 1)))
    assert np.isnan(passes.mixing_of(draws, Quantities.of(None, draws))["r_hat"]).all()


def test_a_nan_is_located():
    x = chains((4, 5000, 1))
    y = x.copy()
    y[2, 4321] = np.nan
    with pytest.raises(zv.InputError, match="chain 2, draw 4321"):
        zv.quantile(zv.Draws(x), 0.5, y, check=False)


def test_every_storage_gives_the_same_summary(tmp_path):
    x = chains((2, 8000, 2))
    np.save(tmp_path / "x.npy", x)
    np.save(tmp_path / "gradient.npy", -x)
    on_disk = zv.Draws(*(np.load(tmp_path / f"{n}.npy", mmap_mode="r") for n in ("x", "gradient")))
    f = {"linear": FORMS["normal"], "largest": lambda x: x.max(axis=1), "counts": FORMS["counts"]}
    expected = zv.summary(zv.Draws(x, -x), f, ci_kind="hdi").columns
    with ThreadPoolExecutor(2) as executor, zv.parallel(executor):
        found = zv.summary(on_disk, f, ci_kind="hdi").columns
    for key in expected.keys() - {"gain", "quantile_gain"}:
        assert found[key] == pytest.approx(expected[key], rel=1e-6, abs=1e-10), key


def test_memory_does_not_grow_with_the_draws():
    def peak(length):
        draws = zv.Draws(chains((4, length, 1)))
        tracemalloc.start()
        zv.summary(draws, ci_kind="hdi", candidates=[])
        try:
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(1000)  # for what is loaded on first use
    short, long = peak(40_000), peak(160_000)
    assert long - short < 4 * 4 * 120_000  # half a number for each further draw


def test_the_histogram_of_a_tally_holds_the_shares_of_the_draws():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    x = chains((4, 20_000, 1))
    figure = zv.plots.densities(zv.Draws(x))
    heights, edges, _ = figure.axes[0].patches[0].get_data()
    pyplot.close(figure)
    assert heights * np.diff(edges) == pytest.approx(np.histogram(x, edges)[0] / x.size, abs=5e-4)


def test_a_law_is_not_kept_for_a_long_run_of_few_quantities():
    assert standard.can_keep(zv.Draws(np.zeros((4, 1000, 1))), 1000)
    assert not standard.can_keep(zv.Draws(np.zeros((4, 100_000, 1))), 2)
