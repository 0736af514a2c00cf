"""`compare` against closed forms, with refusals, warnings, interruptions and workers."""

import pickle
import signal
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from itertools import count

import numpy as np
import pytest
from scipy import stats

import zvframework as zv
from tests.helpers import polynomial
from zvframework.errors import warn
from zvframework.research import measures

N = 200
LINEAR = partial(polynomial(1).estimate, check=False)
AVERAGE = partial(zv.average, check=False)


def normal(rng, dim=1):
    x = rng.standard_normal((1, N, dim))
    return zv.Draws(x, gradient=-x)


def holds(measure, truth):
    """Whether the truth is within the four standard errors that chance passes once in 15,000."""
    return np.all(np.abs(measure.value - truth) <= 4 * measure.se)


def picky(draws, f=None):
    """Refuse some runs and warn on others."""
    first = draws.x[0, 0, 0]
    if first > 0.5:
        raise zv.InvalidControlsError("Too high.")
    if first < -0.5:
        warn("Rather low.")
    return AVERAGE(draws, f)


def test_figures_and_their_errors_agree_with_closed_forms():
    """E[sin x] = 0 has variance (1 − e⁻²)/2, of which x explains e⁻¹."""
    runs, variance = 400, (1 - np.exp(-2)) / 2
    found = zv.compare([AVERAGE, LINEAR], normal, np.sin, runs=runs, truth=0, rng=0)
    rmse = np.sqrt(np.array([[variance], [variance - np.exp(-1)]]) / N)
    gain = (rmse[0] / rmse) ** 2
    assert holds(found.rmse, rmse)
    assert holds(found.gain, gain)
    assert not holds(found.gain, 2 * gain)
    assert holds(found.bias, 0)
    assert holds(found.coverage, 0.95)
    # For normal errors with squared correlation 1/gain. An error is itself known to about 7%.
    assert found.rmse.se == pytest.approx(rmse / np.sqrt(2 * runs), rel=0.3)
    assert found.bias.se == pytest.approx(rmse / np.sqrt(runs), rel=0.15)
    relative = np.sqrt(4 * (1 - 1 / gain) / runs)
    assert found.gain.se / found.gain.value == pytest.approx(relative, rel=0.3)
    assert found.flags == ()


def test_a_biased_estimator_shows_its_bias_and_its_lost_coverage():
    shift = 2 / np.sqrt(N)

    def shifted(draws):
        return AVERAGE(draws, draws.x + shift)

    found = zv.compare(
        {"plain": AVERAGE, "shifted": shifted}, map(normal, seeds(200)), runs=200, truth=0
    ).relative_to("plain")
    critical = stats.t.ppf(0.975, 15)
    assert holds(found.bias, [[0], [shift]])
    assert holds(found.gain, [[1], [1 / 5]])
    assert holds(found.coverage, [[0.95], [stats.nct.cdf(critical, 15, 2)]])


def seeds(runs):
    return np.random.default_rng(1).spawn(runs)


@pytest.mark.parametrize("centre", [lambda errors: errors, measures.centred])
def test_the_intervals_of_the_measures_cover(centre):
    """Each of 2,000 studies has 100 runs of three correlated quantities."""
    rng, studies = np.random.default_rng(0), 2000
    own, other = (
        rng.standard_normal((2, studies, 100, 3)) @ np.linalg.cholesky(0.5 + np.eye(3) / 2).T
    )
    plain, errors = centre(own + 2 * other), centre(own)
    hits = (np.abs(own) < stats.norm.ppf(0.95)).astype(float)
    for measure, truth in [
        (measures.root_mean_square(errors), 1),
        (measures.gain(plain, errors), 5),
        (measures.overall_gain(plain, errors), 5),
        (measures.mean(own), 0),
        (measures.share(hits), 0.9),
        (measures.share(hits.mean(axis=2, keepdims=True), 3), 0.9),
        (measures.median(np.exp(own)), 1),
    ]:
        covered = np.mean((measure.lower < truth) & (truth < measure.upper))
        assert 0.94 - 4 * np.sqrt(0.05 * 0.95 / studies) < covered < 0.985
        assert np.mean(measure.se) == pytest.approx(measure.value.std(axis=0).mean(), rel=0.15)


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_extreme_units_change_no_gain(unit):
    def study(unit):
        estimators = {"mean": lambda x: unit * x.mean(), "median": lambda x: unit * np.median(x)}
        found = zv.compare(
            estimators, lambda rng: rng.standard_normal(101), runs=300, truth=0, rng=0
        )
        return found.relative_to("mean")

    assert holds(study(unit).gain, [[1], [2 / np.pi]])
    assert study(unit).rmse.se / unit == pytest.approx(study(1).rmse.se)


def test_without_a_truth_gains_are_ratios_of_variances_and_a_shift_is_named():
    def wrong(draws, f):
        return LINEAR(zv.Draws(draws.x, 1 - draws.x), f)

    with pytest.warns(zv.ZVWarning, match="wrong differs from the plain mean") as caught:
        found = zv.compare({"right": LINEAR, "wrong": wrong}, normal, np.sin, runs=60, rng=0)
    assert len(caught) == 1
    assert found.rmse.value == pytest.approx(found.estimates.std(axis=1, ddof=1))
    assert found.gain.value == pytest.approx(
        found.baseline.var(axis=1) / found.estimates.var(axis=1)
    )
    assert holds(found.bias, [[0], [np.exp(-0.5)]])
    assert "No truth was given" in str(found)


def test_a_shift_that_is_small_beside_the_spread_is_not_named():
    def shifted(draws, f):
        return draws.x.mean(axis=(0, 1)) + 0.1 / np.sqrt(N)

    found = zv.compare({"plain": AVERAGE, "shifted": shifted}, normal, runs=60, rng=0)
    assert found.bias.value[1] > 10 * found.bias.se[1]
    assert not found.flags


def test_refused_runs_are_left_out_and_warned_runs_are_kept():
    def never(draws):
        raise zv.InputError("Not these.")

    with pytest.warns(zv.ZVWarning, match="gave no answer") as caught:
        found = zv.compare([AVERAGE, picky, never], normal, runs=30, truth=0, rng=0)
    first = np.array([normal(np.random.default_rng(seed)).x[0, 0, 0] for seed in found.seeds])
    assert len(caught) == 2
    assert np.array_equal(found.refused, [first > 9, first > 0.5, first < 9])
    assert np.array_equal(found.warned[1], first < -0.5)
    kept = found.estimates[0, first <= 0.5, 0]
    assert found.rmse.value[1] == pytest.approx(np.sqrt(np.mean(kept**2)))
    assert found.gain.value[1] == 1
    assert np.isnan([found.rmse.value[2, 0], found.time.value[2], found.coverage.se[2, 0]]).all()
    assert all(text in str(found) for text in ("Too high.", "Rather low.", "Not these."))
    assert "nan" not in str(found)


def failing_on(call, fault, function):
    calls = count()
    return lambda first: fault() if next(calls) == call else function(first)


def test_a_fault_is_raised_on_the_first_run_and_loses_nothing_later():
    with pytest.raises(ZeroDivisionError):
        zv.compare([AVERAGE, failing_on(0, lambda: 1 / 0, AVERAGE)], normal)
    with pytest.raises(zv.InputError, match="no quantity 'theta'"):
        zv.compare([AVERAGE, LINEAR], normal, "theta", runs=10**6)
    estimators = [
        failing_on(2, lambda: 1 / 0, AVERAGE),
        failing_on(3, lambda: np.nan, AVERAGE),
        failing_on(4, lambda: [1, 2], AVERAGE),
    ]
    with pytest.warns(zv.ZVWarning):
        found = zv.compare(estimators, failing_on(6, lambda: 1 / 0, normal), runs=8, truth=0)
    assert [np.flatnonzero(row).tolist() for row in found.refused] == [[2, 6], [3, 6], [4, 6]]
    assert "ZeroDivisionError" in found.flags[0]


def interrupt():
    raise KeyboardInterrupt


def swallow_ctrl_c():
    try:
        signal.raise_signal(signal.SIGINT)
    except KeyboardInterrupt:
        return normal(np.random.default_rng(0))


def interrupt_our_sampler():
    target = zv.FunctionTarget(
        failing_on(300, interrupt, lambda x: -(x[:, 0] ** 2) / 2), 1, vectorized=True
    )
    return zv.RandomWalk().sample(target, 1000, warmup=0, rng=0)


@pytest.mark.parametrize("fault", [interrupt, swallow_ctrl_c, interrupt_our_sampler])
def test_ctrl_c_returns_the_whole_runs(fault):
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.warns(zv.ZVWarning, match="interrupted, and holds 5 runs"):
            found = zv.compare(AVERAGE, failing_on(5, fault, normal), truth=0, rng=0)
        with pytest.raises(KeyboardInterrupt):
            zv.compare(AVERAGE, failing_on(1, fault, normal))
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, handler)
    whole = zv.compare(AVERAGE, normal, runs=5, truth=0, rng=0)
    assert np.array_equal(found.estimates, whole.estimates)
    assert np.array_equal(found.seeds, whole.seeds)


def study(sample=normal):
    with pytest.warns(zv.ZVWarning, match="Too high"):
        return zv.compare([polynomial(2), picky], sample, np.sin, runs=12, truth=0, rng=3)


def assert_same(found, expected):
    for name in ("estimates", "se", "baseline", "warned"):
        assert np.array_equal(getattr(found, name), getattr(expected, name), equal_nan=True)
    assert found.flags == expected.flags
    ours, theirs = ([note for note in c.notes if "warned" in note] for c in (found, expected))
    assert ours == theirs


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize(
    "make",
    [
        partial(ThreadPoolExecutor, 1),
        partial(ThreadPoolExecutor, 3),
        partial(ProcessPoolExecutor, 2),
    ],
)
def test_workers_change_nothing(make):
    expected = study()
    stored = [normal(np.random.default_rng(seed)) for seed in expected.seeds]
    with make() as executor, zv.parallel(executor):
        assert_same(study(), expected)
        assert_same(study(stored), expected)


def test_a_generator_moves_on_and_a_sample_that_ignores_it_is_named():
    rng = np.random.default_rng(0)
    one, other = (zv.compare(AVERAGE, normal, runs=3, rng=rng) for _ in range(2))
    assert not set(one.seeds) & set(other.seeds)
    with pytest.warns(zv.ZVWarning, match="only 1 of the 6 runs differ"):
        zv.compare(AVERAGE, lambda _: normal(np.random.default_rng(0)), runs=6)


def test_an_exact_estimator_is_not_taken_for_repeated_runs():
    def sample(rng):
        x = rng.normal(1e3, size=(1, N, 1))
        return zv.Draws(x, 1e3 - x)

    found = zv.compare(LINEAR, sample, runs=20, truth=1e3, rng=0)
    assert found.flags == ()
    assert found.coverage.value == 1
    assert "exact" in str(found)


def test_stored_runs_are_not_cut_short_in_silence():
    stored = [normal(rng) for rng in seeds(5)]
    assert zv.compare(AVERAGE, stored).runs == 5
    with pytest.warns(zv.ZVWarning, match="Pass runs=5"):
        assert zv.compare(AVERAGE, stored, runs=3).runs == 3


def test_every_form_of_estimator_is_called_and_labelled():
    fitted = polynomial(1).fit(normal(np.random.default_rng(9)), np.sin)

    def by_position(d, g):
        return g(d.x).mean()

    estimators = [polynomial(1), polynomial(1).estimate, zv.average, AVERAGE, fitted, by_position]
    found = zv.compare(estimators, normal, np.sin, runs=3, truth=0, rng=0)
    assert found.estimators == (
        *(f"Schrodinger(), Polynomial(1) #{i}" for i in (1, 2)),
        *("average", "average(check=False)", "Fitted", "by_position"),
    )
    assert found.gain.value[-1] == pytest.approx(1)
    assert np.isnan(found.coverage.value[-1])


def named(rng):
    x = rng.standard_normal((1, N, 2))
    quantities = {"_$a$": x[..., 0], "<b>": np.sin(x)}
    return zv.Draws(x, -x, quantities=quantities, axes={"<b>": {"side": ["left", "right"]}})


def test_the_truth_is_matched_by_name():
    reference = AVERAGE(named(np.random.default_rng(0)))
    for truth, expected in [
        ({"<b>": [2, 3], "_$a$": 1}, [1, 2, 3]),
        ({"<b>[right]": 3, "<b>[0]": 2, "_$a$": 1}, [1, 2, 3]),
        (reference[["<b>", "_$a$"]], reference.mean),
    ]:
        assert zv.compare(AVERAGE, named, runs=2, truth=truth).truth.tolist() == list(expected)


def test_the_table_the_frame_and_the_plot(capsys):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    estimators = {"$plain_": AVERAGE, "<linear>": LINEAR}
    found = zv.compare(estimators, named, runs=10, truth=0, rng=0, progress=True)
    assert "/10 " in capsys.readouterr().err
    assert "and 1 exact" in str(found)
    assert found.overall_gain.value[1] == pytest.approx(stats.gmean(found.gain.value[1, 1:]))
    assert "&lt;b&gt;[left]" in found._repr_html_()
    assert "<linear>" not in found._repr_html_()
    row = found.to_frame().loc["<linear>", "<b>[right]"]
    one = pickle.loads(pickle.dumps(found))["<b>[right]"]
    assert (row.gain, row.gain_se) == (one.gain.value[1, 0], one.gain.se[1, 0])
    assert (row.time, row.runs) == (np.median(found.seconds[1]), 10)
    wide = zv.compare(LINEAR, partial(normal, dim=70), runs=3, truth=0, rng=0)
    assert "... 10 more" in str(wide)
    for comparison in (wide, found):
        figure = comparison.plot()
        figure.canvas.draw()
        pyplot.close(figure)
    assert [text.get_text() for text in figure.legends[0].texts] == [*found.labels, "exact"]
    assert figure.axes[1].lines[1].get_xdata() == pytest.approx(found.gain.value[:, 1])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"estimators": []}, "nothing to compare"),
        ({"estimators": [zv.Schrodinger()]}, "not an estimator"),
        ({"estimators": zv.Estimator}, "not an estimator"),
        ({"estimators": lambda draws: 0, "f": np.sin}, "lambda draws, f"),
        ({"estimators": lambda draws: None}, "returned NoneType"),
        ({"estimators": [AVERAGE, lambda draws: [1, 2]]}, "same quantities"),
        ({"estimators": [AVERAGE, lambda d: AVERAGE(d, ["<b>", "_$a$"])]}, "same order"),
        ({"estimators": lambda draws: np.nan}, "No estimator gave an answer"),
        ({"sample": named(np.random.default_rng(0))}, "new run at each call"),
        ({"sample": zv.MALA()}, "lambda rng"),
        ({"sample": lambda rng: None}, "returned None"),
        ({"sample": iter([])}, "used only once"),
        ({"f": np.ones((1, N))}, "only one run"),
        ({"runs": 1}, "at least 2"),
        ({"truth": [0, 0]}, "2 values for the 3"),
        ({"truth": {"<b>": 0}}, r"no finite value for _\$a"),
        ({"truth": np.nan}, "no finite value"),
    ],
)
def test_bad_arguments_are_explained(arguments, message):
    with pytest.raises(zv.InputError, match=message):
        zv.compare(**{"estimators": AVERAGE, "sample": named, "runs": 3} | arguments)
