"""The summary table, its plots, and sampling until a tolerance is met."""

import pickle
from collections import Counter

import numpy as np
import pytest
from scipy import special, stats

import zvframework as zv
from tests.helpers import assert_covers, assert_within_errors, normal_draws, skewed_draws
from zvframework import plots
from zvframework._utils import sharing
from zvframework._utils.digits import known_digits
from zvframework.operators.base import Controls

NORMAL = zv.models.Gaussian([0.0], [[1.0]])


@pytest.fixture(scope="module")
def draws():
    x, gradient = skewed_draws((4, 1000, 3))
    quantities = {"a": x[..., :2], "<b>$": np.exp(x[..., 2]), "count": np.floor(3 * x[..., 0])}
    return zv.Draws(x, gradient, quantities=quantities, axes={"a": {"side": ["north", "south"]}})


@pytest.fixture(scope="module")
def table(draws):
    return zv.summary(draws)


@pytest.fixture
def pyplot():
    pytest.importorskip("matplotlib").use("Agg")
    module = pytest.importorskip("matplotlib.pyplot")
    yield module
    module.close("all")


def test_each_column_holds_its_exact_value(table):
    for name, law in (("a[north]", stats.loggamma(5)), ("<b>$", stats.gamma(5))):
        columns = table[name].columns
        truths = [law.mean(), law.std(), *law.ppf([0.05, 0.5, 0.95])]
        for key, truth in zip(["mean", "sd", "q5", "q50", "q95"], truths, strict=True):
            assert abs(columns[key] - truth) < 5 * columns[f"mcse_{key}"] + 1e-12
            assert columns[f"mcse_{key}"] < 2e-3 * law.std()


def test_it_agrees_with_the_separate_calls(draws, table):
    means, points = zv.estimate(draws), zv.quantile(draws, table.levels)
    np.testing.assert_array_equal(table.columns["mean"], means.mean)
    np.testing.assert_array_equal(table.columns["gain"], means.variance_ratio)
    np.testing.assert_allclose(table.columns["r_hat"], means.rhat)
    np.testing.assert_array_equal(table.columns["mcse_q95"], points.se[2::3])
    deviations = zv.std(draws)
    np.testing.assert_array_equal(table.columns["sd"], deviations.mean)
    np.testing.assert_array_equal(table.columns["mcse_sd"], deviations.se)


def test_rows_are_found_by_name_and_label(table):
    assert table["a"].labels == ("a[north]", "a[south]")
    assert table["a[south]"].columns["mean"] == table.columns["mean"][1]
    assert table[["count", "a[0]"]].names == ("count", "a[0]")
    assert "a" in table
    assert "z" not in table
    for wanted in ("z", 0):
        with pytest.raises(zv.InputError, match="quantity"):
            table[wanted]
    assert repr(pickle.loads(pickle.dumps(table))) == repr(table)


def test_no_column_can_be_taken_for_the_other_kind_of_interval(table):
    assert not {"lower", "upper", "se"} & set(table.columns)
    titles, headings, *_ = repr(table).split("\n")
    assert titles.index("Posterior") < headings.index("95%") < titles.index("Monte Carlo error")
    assert "5% and 95% points bound a 90% credible interval" in repr(table)


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (1.23456, 0.002, "1.235"),
        (1.23456, 0.04, "1.2"),
        (-0.0004, 0.01, "0.00"),
        (12345.6, 90.0, "1.23e+04"),
        (3.0, 200.0, "0"),
        (1.23456e-9, 1e-12, "1.235e-09"),
        (7.0, 0.0, "7"),
    ],
)
def test_only_known_digits_are_printed(value, error, text):
    assert known_digits(value, error) == text


def test_text_stays_text_in_a_notebook(table):
    html = table._repr_html_()
    assert "&lt;b&gt;$" in html
    assert "<b>" not in html
    assert html.count("<tr>") == 6


def test_long_tables_are_cut_short_unless_asked_for():
    table = zv.summary(zv.Draws(*normal_draws((2, 20, 70))), quantiles=0.5, check=False)
    assert "10 more rows" in repr(table)
    assert "x[69]" in table.to_text()


def test_it_converts_to_pandas_and_xarray(table):
    pytest.importorskip("xarray")
    assert table.to_frame().loc["a[south]", "q95"] == table.columns["q95"][1]
    assert table.to_xarray()["a"].sel(statistic="sd", side="south") == table.columns["sd"][1]


def test_each_warning_is_issued_once():
    x = np.random.default_rng(0).standard_normal(5000)
    x = x[x > -1.2][:4000]
    with pytest.warns(zv.ZVWarning, match="wall") as caught:
        table = zv.summary(zv.Draws(x, gradient=-x))
    assert [str(each.message) for each in caught] == list(table.flags)
    assert len(table.flags) == 1
    assert (
        abs(table.columns["sd"] - stats.truncnorm(-1.2, np.inf).std())
        < 4 * table.columns["mcse_sd"]
    )


@pytest.mark.filterwarnings("ignore::zvframework.ZVWarning")
@pytest.mark.parametrize("length", [6, 500])
def test_a_high_r_hat_is_flagged_once_whatever_the_other_flags_say(length):
    x, _ = normal_draws((2, length, 1))
    x[0] += 5
    table = zv.summary(zv.Draws(x, names=["converged"]), quantiles=0.001)
    assert table.columns["r_hat"] > 1.2
    assert sum("R-hat is" in flag for flag in table.flags) == 1


def test_weights_reach_the_standard_deviation():
    x = np.random.default_rng(0).normal(0, 2, size=(4, 1000, 1))
    columns = zv.summary(zv.Draws(x, -x, log_weights=-3 / 8 * x[..., 0] ** 2)).columns
    assert abs(columns["sd"] - 1) < 4 * columns["mcse_sd"] < 0.1


def test_the_density_plot_draws_the_density_and_its_band(draws, pyplot):
    figure = plots.densities(draws)
    titles = [panel.get_title("left") for panel in figure.axes]
    assert titles == ["a[north]", "a[south]", "<b>$", "count"]
    points, heights = figure.axes[2].lines[0].get_data()
    np.testing.assert_allclose(heights, stats.gamma(5).pdf(points), atol=1e-3)
    assert len(figure.axes[2].collections) == 1
    assert not figure.axes[3].lines
    figure.canvas.draw()


def test_the_forest_plot_joins_the_quantiles(draws, table, pyplot):
    (panel,) = plots.forest(table, "a").axes
    ends = np.array(panel.collections[0].get_segments())[..., 0]
    np.testing.assert_array_equal(ends.T, [table["a"].columns[key] for key in ("q5", "q95")])
    assert [label.get_text() for label in panel.get_yticklabels()] == ["a[north]", "a[south]"]
    figure = plots.forest(draws, "<b>$")
    assert len(figure.axes[0].collections) == 2
    figure.canvas.draw()
    with pytest.raises(zv.InputError, match="no credible intervals"):
        plots.forest(zv.average(draws))


def test_sampling_goes_on_until_each_tolerance_is_met(capsys):
    f = {"size": np.abs, "event": lambda x: x > 1}
    result = zv.estimate_until(zv.MALA(), NORMAL, f, se=[1e-3, 2e-3], rng=0, progress=True)
    assert (result.se <= [1e-3, 2e-3]).all()
    assert result.series.shape[1] > 1024
    assert_within_errors(result, [np.sqrt(2 / np.pi), special.ndtr(-1)])
    assert "%|" in capsys.readouterr().err


def test_the_draw_limit_warns_and_returns_the_estimate():
    with pytest.warns(zv.ZVWarning, match="reached max_draws at 6,000 draws"):
        result = zv.estimate_until(zv.MALA(), NORMAL, np.abs, se=1e-7, max_draws=6000, rng=0)
    assert result.series.shape == (4, 1500, 1)
    assert "max_draws" in result.flags[-1]


@pytest.mark.parametrize("sampler", [zv.Independent(), zv.Antithetic(), zv.Stratified()], ids=repr)
def test_direct_samplers_can_be_run_until_a_tolerance(sampler):
    result = zv.estimate_until(
        sampler, NORMAL, lambda x: np.sin(9 * x) + np.cos(9 * x) / 2, se=5e-3, rng=0
    )
    assert result.se[0] <= 5e-3
    assert_within_errors(result, 0.0)


def test_stopping_keeps_the_coverage(monkeypatch):
    monkeypatch.setattr("zvframework.marginals.sequential.estimate", zv.average)
    runs = 200  # the tolerance is the typical error of the first look, where luck matters most
    results = [zv.estimate_until(zv.Independent(), NORMAL, se=1 / 64, rng=r) for r in range(runs)]
    ends = np.array([result.interval() for result in results])
    assert_covers((ends[:, 0] <= 0) & (ends[:, 1] >= 0), runs, 0.95)
    scaled = [result.se[0] * np.sqrt(result.plain_series.size) for result in results]
    assert np.mean(scaled) == pytest.approx(1, abs=0.05)


@pytest.fixture
def looks(monkeypatch):
    """The sizes of the draws that `estimate_until` has looked at, by their plain means."""
    sizes = []

    def look(draws, f):
        sizes.append(draws.size)
        return zv.average(draws, f, check=False)

    monkeypatch.setattr("zvframework.marginals.sequential.estimate", look)
    return sizes


def test_a_planned_length_nearly_always_suffices(looks):
    runs = 120  # without a margin, nearly half of them would need a third look
    for seed in range(runs):
        zv.estimate_until(zv.Independent(), NORMAL, se=1 / 110, rng=seed)
    assert len(looks) < 2.27 * runs


def test_a_tolerance_that_is_clearly_met_needs_one_look(looks):
    zv.estimate_until(zv.Independent(), NORMAL, se=0.1, rng=0)
    assert len(looks) == 1


def test_errors_that_fall_quickly_do_not_make_a_run_overshoot(looks):
    zv.estimate_until(zv.Stratified(), NORMAL, special.ndtr, se=1e-6, rng=0)
    assert looks[-1] < 600_000


def test_a_slow_chain_runs_until_its_error_can_be_trusted(looks):
    result = zv.estimate_until(zv.RandomWalk(step_size=0.3), NORMAL, se=10.0, rng=0)
    assert len(looks) > 1
    assert result.se[0] < 0.06  # a twentieth of the standard deviation is worth 400 draws


@pytest.mark.parametrize("se", [0, -1, np.nan, [0.1, 0.1], "small"])
def test_a_bad_tolerance_is_refused(se):
    with pytest.raises(zv.InputError, match="se "):
        zv.estimate_until(zv.Independent(), NORMAL, se=se)


@pytest.mark.parametrize(("room", "passes"), [(2**23, 1), (10, 2)])
def test_its_estimates_share_their_controls_while_there_is_room(monkeypatch, room, passes):
    rows, evaluate = Counter(), Controls.evaluate

    def counted(controls, block):
        if isinstance(block.rows, slice) and len(block) == 125:  # a jackknife group
            rows[repr(controls.operator), repr(controls.trial)] += len(block)
        return evaluate(controls, block)

    monkeypatch.setattr(Controls, "evaluate", counted)
    monkeypatch.setattr(sharing, "_MOST_VALUES", room)
    zv.summary(zv.Draws(*normal_draws((4, 500, 2))), lambda x: np.abs(x[:, 0]))
    polynomials = [count for (_, trial), count in rows.items() if trial == "Polynomial(4)"]
    assert max(polynomials) == 2000 * passes
