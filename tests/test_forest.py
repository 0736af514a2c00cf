"""The forest plot draws every row of every model, and no plot leaves any out in silence."""

import numpy as np
import pytest
from matplotlib import pyplot
from scipy import stats

import zvframework as zv
from tests.helpers import normal_draws


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    pyplot.close("all")


def model(sites, shift=0.0, **others):
    """Return draws in which the sites' means are 0, 10, ... and the `others` are as given."""
    x, gradient = normal_draws((4, 200, 1))
    quantities = {"a": x + 10 * np.arange(len(sites)) + shift}
    quantities |= {name: x[..., 0] + mean for name, mean in others.items()}
    return zv.Draws(x, gradient, quantities=quantities, axes={"a": {"site": sites}})


def labels_of(figure):
    return [label.get_text() for label in figure.axes[0].get_yticklabels()]


def dots(figure):
    """Return the centre under each label, for each model."""
    labels, lines = labels_of(figure), figure.axes[0].lines
    return [{labels[round(row)]: round(x) for x, row in line.get_xydata()} for line in lines]


def remarks(figure):
    return " ".join(text.get_text() for text in figure.texts)


@pytest.mark.parametrize(("count", "labelled"), [(55, 55), (450, 150)])
def test_every_row_is_drawn(count, labelled):
    draws = zv.Draws(normal_draws((1, 200, 1))[0] + np.arange(count), design=zv.Design())
    figure = zv.plots.forest(table := zv.summary(draws, check=False))
    assert len(figure.axes[0].collections[0].get_segments()) == count
    assert len(labels_of(figure)) == labelled
    assert ("All 450 rows are drawn" in remarks(figure)) == (labelled < count)
    assert figure.get_figheight() < 60
    assert 300 * zv.plots.forest([table] * 8).get_figheight() < 2**16  # the most that can be saved


def test_models_are_overlaid_by_label():
    first, second = model(["n", "s"], mu=-5), model(["w", "n"], 2, mu=-7, tau=4)
    figure = zv.plots.forest({"_old $": zv.summary(first), "$new$": second})
    assert labels_of(figure) == ["a[n]", "a[s]", "a[w]", "mu", "tau"]
    assert dots(figure) == [
        {"a[n]": 0, "a[s]": 10, "mu": -5},
        {"a[w]": 2, "a[n]": 12, "mu": -7, "tau": 4},
    ]
    upper, lower = (np.array(lines.get_segments()) for lines in figure.axes[0].collections)
    assert lower[1, :, 0] == pytest.approx(stats.norm(12).ppf([0.05, 0.95]), abs=0.05)
    assert upper[0, 0, 1] < 0 < lower[1, 0, 1]
    texts = figure.legends[0].get_texts()
    assert [t.get_text() for t in texts] == ["_old $", "$new$", "90% credible interval", "median"]
    assert not any(text.get_parse_math() for text in texts)
    figure.canvas.draw()


def test_a_name_need_be_in_only_one_model():
    models = [model(["n", "s"]), model(["n"], tau=4)]
    for given in (models, [zv.summary(each) for each in models]):
        figure = zv.plots.forest(given, dict.fromkeys(["a[s]", "tau"]).keys())
        assert dots(figure) == [{"a[s]": 10}, {"tau": 4}]
        with pytest.raises(zv.InputError, match="no quantity 'nu'"):
            zv.plots.forest(given, ["tau", "nu"])


def test_models_need_an_interval_in_common():
    tables = [zv.summary(model(["n"]), quantiles=q) for q in ([0.05, 0.95], [0.01, 0.91])]
    with pytest.raises(zv.InputError, match="same ones in every model"):
        zv.plots.forest(tables)
    with pytest.raises(zv.InputError, match="no model"):
        zv.plots.forest({})


def test_other_plots_say_what_they_leave_out():
    result = zv.average(model(range(31)), check=False)
    assert "first 30 of 31" in remarks(zv.plots.intervals(result))
    assert "first 4 of 31" in remarks(zv.plots.traces(result))
    assert "first 4 of 31" in remarks(zv.plots.running_means(result))
    assert "first 12 of 13" in remarks(zv.plots.densities(model(range(13)), check=False))
    assert not remarks(zv.plots.traces(result, "a[3]"))


def test_the_shortest_interval_is_drawn():
    figure = zv.plots.forest([zv.summary(model(["n"]), ci_kind="hdi"), model(["n"])])
    ends = figure.axes[0].collections[1].get_segments()[0][:, 0]
    assert ends == pytest.approx([-1.881, 1.881], abs=0.05)
