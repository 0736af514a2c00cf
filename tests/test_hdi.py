"""Highest-density intervals, and the options of the summary that ArviZ's users expect."""

import numpy as np
import pytest
from scipy import optimize, stats

import zvframework as zv
from tests.helpers import assert_covers, assert_within_errors, autoregression, normal_draws


def shortest(law, prob):
    """Return the interval of a unimodal law whose ends have the same density."""

    def imbalance(below):
        return np.subtract(*law.pdf(law.ppf([below, below + prob])))

    below = optimize.brentq(imbalance, 1e-12, 1 - prob - 1e-12, xtol=1e-15)
    return law.ppf([below, below + prob])


def gamma_draws(shape, seed=0):
    x = np.log(np.random.default_rng(seed).gamma(shape, size=(4, 1000, 1)))
    return zv.Draws(x, shape - np.exp(x), quantities={"rate": np.exp(x[..., 0])})


@pytest.mark.parametrize("prob", [0.5, 0.89, 0.94, 0.99])
def test_a_skewed_law_gets_its_exact_interval(prob):
    found = zv.hdi(gamma_draws(8), prob)
    assert_within_errors(found, shortest(stats.gamma(8), prob))
    assert found.variance_ratio.min() > 1000
    assert found.labels == ("rate[lower]", "rate[upper]")


def test_the_plain_interval_is_the_shortest_between_draws():
    draws = gamma_draws(3)
    values = np.sort(draws["rate"], axis=None)
    start = np.argmin(values[3760:] - values[:240])
    np.testing.assert_array_equal(zv.hdi(draws).plain_mean, values[[start, start + 3760]])


@pytest.mark.parametrize("with_gradient", [False, True])
def test_the_errors_cover_on_markov_chains(with_gradient):
    truth, hits, runs = shortest(stats.t(6), 0.9), [], 70
    for seed in range(runs):
        z = autoregression(0.5, (4, 300, 8), seed)
        x = z[..., :2] / np.sqrt((z[..., 2:] ** 2).mean(axis=-1, keepdims=True))
        gradient = -8 * x / (6 + (x**2).sum(axis=-1, keepdims=True)) if with_gradient else None
        lower, upper = zv.hdi(zv.Draws(x, gradient), 0.9, "x[0]", check=False).interval()
        hits += list((lower <= truth) & (truth <= upper))
    assert_covers(hits, len(hits), 0.93)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_mode_at_a_bound_gives_an_interval_from_that_bound(sign):
    draws = gamma_draws(1)
    found = zv.hdi(draws, f=sign * draws["rate"])
    assert_within_errors(found, np.sort(sign * np.array([0, -np.log(0.06)])))
    assert found.variance_ratio[int(sign > 0)] > 100


def test_several_modes_get_one_interval_and_a_warning():
    rng = np.random.default_rng(0)
    x = rng.normal(rng.choice([-4, 4], (4, 1000, 1)))
    with pytest.warns(zv.ZVWarning, match="several modes"):
        found = zv.hdi(zv.Draws(x, 4 * np.tanh(4 * x) - x))
    assert_within_errors(found, np.array([-1, 1]) * (4 + stats.norm.ppf(0.94)))


def test_discrete_constant_and_weighted_quantities():
    rng = np.random.default_rng(0)
    counts = rng.poisson(2.0, (4, 5000))
    found = zv.hdi(zv.Draws(counts[..., None]), 0.9, {"count": counts, "fixed": 0 * counts + 2})
    np.testing.assert_array_equal(found.mean, [0, 4, 2, 2])
    x = rng.normal(0, 2, (4, 1000, 1))
    found = zv.hdi(zv.Draws(x, -x, log_weights=-3 / 8 * x[..., 0] ** 2), 0.9)
    assert_within_errors(found, stats.norm.ppf([0.05, 0.95]))


def test_too_few_draws_outside_are_flagged():
    with pytest.warns(zv.ZVWarning, match="draws lie beyond"):
        zv.hdi(zv.Draws(*normal_draws((2, 100, 1))), 0.99)


@pytest.mark.parametrize("prob", [94, 1.0, [0.5, 0.9], "x[0]", None])
def test_a_bad_probability_is_explained(prob):
    with pytest.raises(zv.InputError, match=r"write 0\.94"):
        zv.hdi(gamma_draws(3), prob)


@pytest.fixture(scope="module")
def draws():
    x, gradient = normal_draws((4, 250, 4))
    variables = {"mu": x[..., 0], "tau": np.exp(x[..., 1] / 3), "theta_offset": x[..., 2:]}
    variables["theta"] = x[..., :1] + x[..., 2:]
    return zv.Draws(x, gradient, quantities=variables, axes={"theta": {"site": ["north", "south"]}})


def test_the_summary_holds_either_interval(draws):
    table, ends = zv.summary(draws, ci_prob=0.89, ci_kind="hdi"), zv.hdi(draws, 0.89)
    np.testing.assert_array_equal(table.columns["hdi_lower"], ends.mean[::2])
    np.testing.assert_array_equal(table.columns["mcse_hdi_upper"], ends.se[1::2])
    assert "shortest 89% credible interval" in repr(table["mu"])
    table = zv.summary(draws, "mu", ci_prob=0.94, ci_kind="eti", quantiles=[0.01, 0.5])
    assert table.levels == (0.01, 0.03, 0.5, 0.97)
    assert table.loc["mu", "q97"] == pytest.approx(stats.norm.ppf(0.97))
    assert "3% and 97% points bound a 94%" in repr(table)


@pytest.mark.parametrize(
    ("var_names", "filter_vars", "expected"),
    [
        ("theta", None, ["theta"]),
        (["tau", "mu"], None, ["tau", "mu"]),
        ({"mu": 1}.keys(), None, ["mu"]),
        ("~theta", None, ["mu", "tau", "theta_offset"]),
        (["~mu", "~tau"], None, ["theta_offset", "theta"]),
        ("theta", "like", ["theta_offset", "theta"]),
        ("~offset", "like", ["mu", "tau", "theta"]),
        ("^t.*[ua]$", "regex", ["tau", "theta"]),
        ("~nothing", "like", ["mu", "tau", "theta_offset", "theta"]),
        ("theta[south]", None, ["theta[1]"]),
    ],
)
def test_variables_are_chosen_as_in_arviz(draws, var_names, filter_vars, expected):
    table = zv.summary(draws, var_names=var_names, filter_vars=filter_vars, candidates=[])
    assert list(table.shapes) == expected
    np.testing.assert_allclose(table.columns["mean"], zv.average(draws, expected).mean)


@pytest.mark.parametrize(
    ("options", "match"),
    [
        ({"var_names": "sigma"}, "no quantity 'sigma'"),
        ({"var_names": "sigma", "filter_vars": "like"}, "leaves no variable"),
        ({"var_names": "(", "filter_vars": "regex"}, "no regular expression"),
        ({"var_names": 3}, "one or more names"),
        ({"filter_vars": "glob"}, "like"),
        ({"ci_kind": "hpd"}, "eti"),
        ({"ci_prob": 95}, "write 0.94"),
    ],
)
def test_bad_options_are_explained(draws, options, match):
    with pytest.raises(zv.InputError, match=match):
        zv.summary(draws, **options)


def test_a_variable_that_is_left_out_may_hold_anything():
    x, gradient = normal_draws()
    draws = zv.Draws(x, gradient, quantities={"a": x, "broken": np.where(x > 3, np.nan, x)})
    assert not zv.summary(draws, var_names="a").flags


def test_rows_and_cells_are_found_as_in_pandas(draws):
    table = zv.summary(draws, candidates=[])
    frame = table.to_frame()
    assert len(table) == len(frame) == 6
    assert table.loc["theta[1]", "mean"] == frame.loc["theta[south]", "mean"]
    assert table.loc["mu"].equals(frame.loc["mu"])
    assert table.loc["theta", ["mean", "sd"]].equals(frame.iloc[4:, :2])
    assert table.loc[frame["mean"] > 0.5, "sd"].index.tolist() == ["tau"]
    assert table.loc[:, "ess_bulk"].between(700, 1400).all()
    with pytest.raises(zv.InputError, match="no column 'hdi_3%'"):
        table.loc["mu", "hdi_3%"]


@pytest.mark.filterwarnings("ignore::zvframework.ZVWarning")
@pytest.mark.parametrize("quantiles", [0.5, np.arange(1, 20) / 20])
def test_the_printed_table_fits_100_columns(quantiles):
    x, gradient = normal_draws()
    f = {"name" * 40: -1e-7 * x[..., 0], "b": 1e5 + x[..., 1], "heavy": np.exp(4 * x[..., 0])}
    table = zv.summary(zv.Draws(x, gradient), f, quantiles=quantiles, ci_kind="hdi")
    assert table.flags
    assert max(map(len, table.to_text().splitlines())) <= 100
    assert all(word in table.to_text() for word in ("hdi_upper", "ess_tail", "quantiles"))


@pytest.mark.filterwarnings("ignore::zvframework.ZVWarning")
def test_a_tiny_quantile_is_printed_to_three_digits():
    x, gradient = normal_draws((4, 1000, 1))
    table = zv.summary(
        zv.Draws(x, gradient), {"rate": np.exp(6 * x[..., 0])}, quantiles=[0.025, 0.5]
    )
    printed = np.array(table.to_text().splitlines()[2].split()[3:5], dtype=float)
    np.testing.assert_allclose(printed, np.exp(6 * stats.norm.ppf([0.025, 0.5])), rtol=0.01)
