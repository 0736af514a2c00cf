"""Labels, look-up by name, slices of the draws, and what is accepted as f."""

import inspect
import json
import pickle
import zipfile
from functools import partial

import numpy as np
import pytest
from attrs import evolve

import zvframework as zv
from tests.helpers import DATA, banknote, normal_draws, polynomial, skewed_draws
from zvframework.interop.variables import draws_from_variables

AXES = {"a": {"county": ["north", "St Louis"]}, "b": {"county": ["north", "St Louis"], "k": [1, 2]}}
LABELS = ("mu", "a[north]", "a[St Louis]", "b[north, 1]", "b[north, 2]")


@pytest.fixture(scope="module")
def draws():
    x, gradient = skewed_draws((4, 300, 2))
    quantities = {"mu": x.sum(axis=2), "a": np.exp(x), "b": x[..., None] ** [1, 3]}
    return zv.Draws(x, gradient, quantities=quantities, names=["u", "v"], axes=AXES)


@pytest.fixture(scope="module")
def result(draws):
    return polynomial(2).estimate(draws)


def test_labels_are_shown_and_names_stay_positional(result):
    assert result.labels[:5] == LABELS
    assert result.names[:5] == ("mu", "a[0]", "a[1]", "b[0,0]", "b[0,1]")
    assert "b[St Louis, 2]" in repr(result)
    assert "b[St Louis, 2]" in result._repr_html_()
    assert tuple(result.to_frame().index) == result.labels
    assert tuple(result.to_frame(labels=False).index) == result.names


def test_labels_must_fit_the_variable():
    x = normal_draws()[0]
    assert zv.average(zv.Draws(x, axes={"x": {"side": ["L", "R"]}})).labels == ("x[L]", "x[R]")
    assert zv.average(zv.Draws(x, axes={"x": {"side": ["L", "L"]}})).labels == ("x[0]", "x[1]")
    with pytest.raises(zv.InputError, match=r"x has shape \(2,\)"):
        zv.Draws(x, axes={"x": {"side": ["L"]}})


@pytest.mark.parametrize(
    ("wanted", "rows"),
    [
        ("mu", [0]),
        ("b", [3, 4, 5, 6]),
        ("a[1]", [2]),
        ("b[St Louis,1]", [5]),
        (["b[1, 1]", "a", "b[north, 1]"], [6, 1, 2, 3]),
    ],
)
def test_rows_by_name_are_those_of_the_whole(wanted, rows, draws, result):
    for part in (result[wanted], polynomial(2).estimate(draws, wanted)):
        assert part.labels == tuple(result.labels[i] for i in rows)
        assert part.names == tuple(result.names[i] for i in rows)
        for column in ("mean", "se", "plain_se", "ess", "rhat", "coefficients"):
            expected = getattr(result, column)[rows]
            np.testing.assert_allclose(getattr(part, column), expected, rtol=1e-6, atol=1e-9)
        np.testing.assert_allclose(part.series, result.series[..., rows], atol=1e-9)


def test_a_whole_variable_keeps_its_shape_and_axes(draws, result):
    assert (result["b"].shapes, result["b"].axes) == ({"b": (2, 2)}, {"b": draws.axes["b"]})
    assert zv.average(draws, {"c": draws["a"]}).labels == ("c[north]", "c[St Louis]")
    assert "a[north]" in result
    assert "c" not in result
    with pytest.raises(zv.InputError, match=r"no quantity 'c'.*a of shape \(2,\)"):
        result["c"]
    with pytest.raises(zv.InputError, match=r"result\.mean"):
        result[0]


def test_a_label_wins_over_a_name():
    draws = zv.Draws(normal_draws()[0] + [0, 10], axes={"x": {"year": [1, 2]}})
    assert abs(zv.average(draws)["x[1]"].mean[0]) < 1
    np.testing.assert_array_equal(draws["x[1]"], draws.x[..., 0])


def test_values_by_name(draws):
    np.testing.assert_array_equal(draws["b"], draws.quantities["b"])
    np.testing.assert_array_equal(draws["b[St Louis, 1]"], draws.x[..., 1])
    np.testing.assert_array_equal(draws["v"], draws.x[..., 1])
    table = zv.Draws(draws.x, names=["b[1]", "b[2]"])
    np.testing.assert_array_equal(table["b"], draws.x)
    assert zv.average(table, "b").names == table.names


def test_a_slice_cuts_every_array():
    draws = zv.MALA().sample(banknote(), draws=100, rng=1)
    tail, some = draws[:, 40:], draws[[2, 0], :50:2]
    for part, key in [(tail, np.s_[:, 40:]), (some, np.s_[[2, 0], :50:2]), (draws[1], np.s_[1:2])]:
        np.testing.assert_array_equal(part.x, draws.x[key])
        np.testing.assert_array_equal(part.gradient, draws.gradient[key])
        np.testing.assert_equal(part.records, {n: r[key] for n, r in draws.records.items()})
    assert some.run is None
    resumed = zv.MALA().resume(tail, 10)
    np.testing.assert_array_equal(resumed.x, zv.MALA().resume(draws, 10).x[:, 40:])
    weighted = zv.Draws(draws.x, log_weights=draws.x[..., 0])
    np.testing.assert_array_equal(weighted[:, -5:].log_weights, draws.x[:, -5:, 0])


@pytest.mark.parametrize(
    ("design", "key", "message"),
    [
        (None, np.s_[:, 5], "only by a slice"),
        (None, np.s_[:, 500:], "leaves nothing"),
        (None, np.s_[100:], "leaves nothing of 4 chains"),
        (None, np.s_[[0, 0]], "each chain once"),
        (None, np.s_[:, ::-1], "in their order"),
        (None, np.s_[7], "4 chains"),
        (zv.Design(unit=4), np.s_[:, 2:-2], "multiples of 4"),
        (zv.Design(serial=False, replicates=5), np.s_[:, 100:], "stratified"),
    ],
)
def test_slices_that_would_spoil_the_errors_are_refused(design, key, message):
    with pytest.raises(zv.InputError, match=message):
        zv.Draws(*normal_draws(), design=design)[key]


@pytest.mark.parametrize(
    "f",
    [
        lambda x: (x[:, 0] - x[:, 0].mean()) ** 2,
        lambda x: np.exp(x[:, 0]) / np.exp(x).sum(),
        lambda x: x[:, 0] > np.median(x[:, 0]),
        lambda x: np.column_stack([x[:, 0], x[:, 1] / x[:, 1].max()]),
        lambda x: np.sort(x, axis=0),
        lambda x: np.cumsum(x[:, 0]),
        lambda x: x / len(x),
        lambda x: x / np.linalg.norm(x),
        lambda x: np.full(len(x), x.std()),
    ],
)
@pytest.mark.parametrize("seed", range(5))
def test_an_f_that_mixes_rows_is_refused(f, seed):
    with pytest.raises(zv.InputError, match="mixes rows"):
        zv.average(zv.Draws(*normal_draws(seed=seed)), f)


@pytest.mark.parametrize("chance", [0.003, 0.03, 0.5])
def test_noise_and_rounding_in_f_are_not_mixing(chance):
    rng, draws = np.random.default_rng(0), zv.Draws(*normal_draws((1, 60, 2)))
    matrix = rng.standard_normal((2, 3)).astype(np.float32)
    f = {
        "event": lambda x: rng.random(len(x)) < chance,
        "predictive": lambda x: rng.normal(x),
        "single": lambda x: x.astype(np.float32) @ matrix + 100,
    }
    for _ in range(40):
        assert len(zv.average(draws, f, check=False).names) == 6


def test_a_default_quantity_that_is_not_finite_is_left_out(draws, result):
    a = draws["a"].copy()
    a[2, 7, 0] = np.inf
    quantities = {**draws.quantities, "a": a, "unused": np.full((4, 300), np.nan)}
    spoilt = evolve(draws, quantities=quantities)
    with pytest.warns(zv.ZVWarning, match=r"no mean of a\[north\], unused"):
        found = polynomial(2).estimate(spoilt)
    assert found.labels == result.labels[:1] + result.labels[2:]
    np.testing.assert_allclose(found.mean, np.delete(result.mean, 1))
    assert found["a"].labels == ("a[St Louis]",)
    with pytest.raises(zv.InputError, match=r"inf at chain 2, draw 7.*a\[north\]"):
        polynomial(2).estimate(spoilt, "a")
    with pytest.raises(zv.InputError, match="unused"):
        zv.average(evolve(draws, quantities={"unused": quantities["unused"]}))


def skewed_ends(mean, level):
    return mean - level, mean + 2 * level


def test_intervals_can_be_cut_or_replaced(result):
    lower, upper = evolve(result, limits=(-np.inf, result.mean))["a"].interval()
    np.testing.assert_array_equal([lower, upper], [result.interval()[0][1:3], result.mean[1:3]])
    skewed = evolve(result, ends=partial(skewed_ends, result.mean))["mu"]
    frame = pickle.loads(pickle.dumps(skewed)).to_frame(0.5)
    np.testing.assert_allclose(frame[["lower", "upper"]] - result.mean[0], [[-0.5, 1]])


def test_the_signature_of_a_result_shows_no_state_of_the_fit():
    assert not {"controlled", "function", "ends"} & set(inspect.signature(zv.Result).parameters)


def test_a_saved_run_keeps_labels_and_divergences(draws, tmp_path):
    days = np.array(["2024-01-01", "2024-01-02"], "datetime64[D]")
    axes = {"a": {"day": days}, "b": {"dose": [0.1, 0.25], "k": [1, 2]}}
    diverging = draws.x[..., 0] > 2
    before = evolve(draws, axes=axes, records={"diverging": diverging})
    before.save(tmp_path / "run")
    after = zv.Draws.load(tmp_path / "run")
    assert after.axes == before.axes
    assert zv.average(after, ["a", "b"], check=False).labels[1:3] == ("a[2024-01-02]", "b[0.1, 1]")
    np.testing.assert_array_equal(after.records["diverging"], diverging, strict=True)


def test_divergences_in_a_released_file_go_by_both_names(tmp_path):
    released = zipfile.ZipFile(DATA / "draws_version_1.npz")
    with released, zipfile.ZipFile(tmp_path / "run", "w") as renamed:
        for name in released.namelist():
            renamed.writestr(name, released.read(name).replace(b'"acceptance"', b'"divergent"'))
        assert "axes" not in json.loads(released.read("draws.json"))
    loaded = zv.Draws.load(tmp_path / "run")
    assert (loaded.axes, loaded.records["divergent"].dtype) == ({}, float)
    np.testing.assert_array_equal(loaded.records["diverging"], np.ones((2, 6), bool), strict=True)


def test_saving_does_not_change_the_default_quantity(tmp_path):
    simulation = zv.models.Simulation(lambda u: {"area": 4 * np.sqrt(1 - u[:, 0] ** 2)})
    draws = zv.Draws(np.random.default_rng(0).random(500), target=simulation)
    draws.save(tmp_path / "run")
    before, after = zv.average(draws), zv.average(zv.Draws.load(tmp_path / "run"))
    assert after.names == before.names == ("area",)
    np.testing.assert_array_equal(after.mean, before.mean)


@pytest.mark.parametrize(("run", "remedy"), [("run.npz", "Draws.load"), (np.ones(9), "zv.Draws")])
def test_what_is_not_a_run_is_pointed_to_its_reader(run, remedy):
    with pytest.raises(zv.InputError, match=remedy):
        zv.estimate(run)


def angles(mu, kappa):
    a = np.random.default_rng(0).vonmises(mu, kappa, (2, 500))
    slope = -kappa * np.sin(a - mu)[..., None]
    return draws_from_variables({"a": a + 4 * np.pi}, slope, {}, angles=["a"])


@pytest.mark.parametrize(("mu", "kappa"), [(1.5, 5), (-2, 10)])
def test_an_angle_whose_tail_wraps_unseen_gets_no_controls(mu, kappa):
    with pytest.warns(zv.ZVWarning, match="angle a wraps around"):
        assert not angles(mu, kappa).has_gradient


@pytest.mark.parametrize(("mu", "kappa"), [(0, 2), (1, 1), (2, 30), (3, 20)])
def test_other_angles_are_wrapped_and_keep_their_gradient(mu, kappa):
    draws = angles(mu, kappa)
    assert draws.has_gradient
    np.testing.assert_array_equal(draws.bounds, [[-np.pi, np.pi]])
