"""`from_stan` on programs that a real CmdStan compiles, as ``make test-newest`` installs it.

The tests of BridgeStan run if it is installed and BRIDGESTAN names a copy of its source.
"""

import json
import os
import re
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import cmdstanpy
import numpy as np
import pytest

import zvframework as zv
from tests.extras.test_tutorial import exact_means
from tests.helpers import DATA as FOLDER
from tests.helpers import assert_within_errors, polynomial
from zvframework.cli import main

CMDSTAN = os.environ.get("CMDSTAN")  # read before other tests point it at Prophet's
pytestmark = pytest.mark.skipif(not CMDSTAN, reason="CMDSTAN is not set; run make test-newest")

DATA = {"N": 7, "y": [1.2, 0.4, 2.1, 1.7, -0.3, 0.9, 2.0], "counts": [3, 5, 6]}
DATA |= {"shape": 2, "wall": 100, "directions": 0}
MEANS = {
    "mu": 1,
    "tau": 65 / 49,
    "w": [0.2, 0.35, 0.45],
    "Sigma": [[2, 1], [1, 3]],
    "rho_squared": 1 / 8,
    "A": [[11, 12, 13], [21, 22, 23]],
    "s": [[0.2, 0.3, 0.5], [0.5, 0.3, 0.2]],
    "C": [[0.25, 0.5], [0.25, 0.25], [0.5, 0.25]],
    "z": [-2, -1, 3],
    "o": [-(np.pi**-0.5), np.pi**-0.5],
    "p": 2 / 3,
    "x_centred": 0,
    "t:2": [[5, 7], [10, 14]],
    "c.imag": -3,
    "M[2,2]": 65 / 49,
    "y_new": 1,
}


@pytest.fixture(scope="module")
def cached(request):
    """Return a function that keeps a program where what is compiled outlasts the tests."""
    folder = request.config.cache.mkdir("stan")

    def cached(name, text):
        cmdstanpy.set_cmdstan_path(CMDSTAN)
        path = folder / name
        if not path.exists() or path.read_text() != text:
            path.write_text(text)
        return path

    return cached


@pytest.fixture(scope="module")
def model(cached):
    source = cached("everything.stan", (FOLDER / "stan/everything.stan").read_text())
    return cmdstanpy.CmdStanModel(stan_file=source)


def sample(model, data=DATA, **options):
    usual = {"chains": 1, "iter_warmup": 200, "iter_sampling": 40, "seed": 1, "adapt_delta": 0.9}
    return model.sample(data, show_progress=False, save_diagnostics=True, **usual | options)


@pytest.fixture(scope="module")
def fit(model):
    return sample(model)


def assert_as_saved(draws, fit, tolerance):
    rows = [
        [line for line in Path(path).read_text().splitlines() if line[0] not in "#l"]
        for path in fit.diagnostic_files
    ]
    table = np.array([np.loadtxt(chain[-draws.length :], delimiter=",") for chain in rows])
    position, _, of_potential = np.split(table[..., 7:], 3, axis=2)
    np.testing.assert_allclose(draws.x, position, atol=tolerance)
    np.testing.assert_allclose(draws.gradient, -of_potential, atol=tolerance)
    values, gradient = draws.target.log_density_and_gradient(draws.x[0])
    np.testing.assert_allclose(values, table[0, :, 0], atol=tolerance)
    np.testing.assert_allclose(gradient, draws.gradient[0], atol=1e-10)


@pytest.mark.parametrize(("digits", "tolerance"), [(6, 3e-3), (8, 3e-5), (18, 1e-10)])
def test_the_draws_and_gradients_are_those_of_the_diagnostic_files(model, digits, tolerance):
    fit = sample(model, chains=2, sig_figs=digits, save_warmup=True, thin=3)
    draws = zv.from_stan(fit, model, DATA)
    assert draws.x.shape == (2, 14, 40)
    assert_as_saved(draws, fit, tolerance)
    for name in ("A[2,1]", "A[1,3]", "a[2]", "t:1[2]", "c.imag"):
        np.testing.assert_array_equal(draws.x[..., draws.names.index(name)], draws[name])


def test_six_digits_give_the_exact_means(model):
    fit = sample(model, chains=2, iter_sampling=500, sig_figs=6)
    draws = zv.from_stan(fit, model, DATA)
    result = polynomial(2, cross_terms=False).estimate(draws, list(MEANS))
    assert_within_errors(result, np.concatenate([np.ravel(mean) for mean in MEANS.values()]))
    assert (result[["w", "A", "s", "C", "z", "p"]].variance_ratio > 1e6).all()
    assert set(zv.average(draws, ["A", "w", "Sigma"]).names) <= set(fit.column_names)


def test_the_command_finds_the_data_and_the_executable(model, tmp_path, capsys):
    cmdstanpy.write_stan_json(str(tmp_path / "data.json"), DATA)
    fit = sample(model, tmp_path / "data.json", iter_sampling=400)
    arguments = ["estimate", *fit.csv_files, "--model", model.stan_file, "-q", "A[1,2]"]
    assert main([*arguments, "--format", "json"]) == 0
    (row,) = json.loads(capsys.readouterr().out)["quantities"]
    assert (row["name"], row["mean"]) == ("A[1,2]", pytest.approx(12, abs=1e-3))


def test_data_in_the_dump_format_of_r(model, fit, tmp_path):
    lines = (f"{k} <- c{tuple(v)}" if np.ndim(v) else f"{k} <- {v}" for k, v in DATA.items())
    (tmp_path / "data.R").write_text("\n".join(lines))
    assert_as_saved(zv.from_stan(fit, model.exe_file, tmp_path / "data.R"), fit, 3e-5)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        ({"y": [1.201, *DATA["y"][1:]]}, "another program, or other data"),
        ({"N": 8}, "does not run on this fit.*Stan: .*mismatch in dimension"),
        ({"wall": -10}, "does not run on this fit.*Stan: .*beyond the wall"),
        ({"wall": 1}, "Stan: .*beyond the wall"),
        ({"directions": 1}, "lacks the parameters d.1.1"),
        ({"y": {1, 2}}, "must be numbers and arrays"),
    ],
)
def test_other_data_are_refused(model, fit, other, message):
    with pytest.raises(zv.InputError, match=message):
        zv.from_stan(fit, model, DATA | other)


def test_edited_and_infinite_generated_quantities_do_not_matter(model, fit, tmp_path):
    lines = Path(fit.csv_files[0]).read_text().splitlines()
    extra = {"#": "", "l": ",top,none,B.1.1,B.2.1,B.2.2,my {own}"}
    text = "".join(line + extra.get(line[0], ",inf,nan,1,2,3,4") + "\n" for line in lines)
    (tmp_path / "fit.csv").write_text(text)
    assert_as_saved(zv.from_stan(tmp_path / "fit.csv", model, DATA), fit, 3e-5)


def test_the_open_files_of_macos_suffice(model, monkeypatch):
    monkeypatch.delattr("zvframework.interop.stan.cmdstan._failure")  # or a batch is just halved
    resource, fit = pytest.importorskip("resource"), sample(model, iter_sampling=240)
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (256, limits[1]))
    try:
        assert_as_saved(zv.from_stan(fit, model, DATA), fit, 1e-4)
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)


def test_another_program_is_refused(model):
    with pytest.raises(zv.InputError, match="lacks the parameters mu, tau"):
        zv.from_stan(FOLDER / "stan/cmdstan_sample_*", model, DATA)


@pytest.mark.parametrize(
    ("other", "message"),
    [({"directions": 2}, "d is a unit_vector"), ({"shape": 0.1}, "on a bound")],
)
def test_what_a_sample_file_has_lost_is_explained(model, other, message):
    with pytest.raises(zv.InputError, match=message):
        zv.from_stan(sample(model, DATA | other, sig_figs=6, iter_sampling=80), model, DATA | other)


def test_the_target_outlasts_the_executable_and_passes_over_rejected_points(model, fit, tmp_path):
    copy = Path(shutil.copy(model.exe_file, tmp_path))
    draws = zv.from_stan(fit, copy, DATA)
    copy.unlink()
    points, rejected = draws.x[0].copy(), np.isin(np.arange(40), [0, 1, 7, 30, 39])
    points[rejected, draws.names.index("x")] = 1000
    values, gradient = draws.target.log_density_and_gradient(points)
    np.testing.assert_array_equal(np.isneginf(values), rejected)
    np.testing.assert_allclose(gradient[~rejected], draws.gradient[0, ~rejected], atol=1e-10)


@pytest.mark.filterwarnings("ignore:.*divergence")
def test_a_wall_is_found_and_can_be_declared(model):
    data = DATA | {"wall": 0}
    fit = sample(model, data, iter_sampling=600)
    draws = zv.from_stan(fit, model, data)
    centre = np.median(draws["x"] - draws["x_centred"])
    with pytest.warns(zv.ZVWarning, match="has a wall where x|divergence") as caught:
        polynomial(1).estimate(draws, "x_centred")
    assert "has a wall" in " ".join(str(warning.message) for warning in caught)
    draws = zv.from_stan(fit, model, data, bounds={"x": (None, centre)})
    assert_within_errors(polynomial(1).estimate(draws, "x_centred"), [-np.sqrt(2 / np.pi)])


def test_the_tutorial_finds_the_exact_means(cached, monkeypatch):
    page = (FOLDER.parent.parent / "docs/tutorials/stan.md").read_text("utf-8")
    blocks = re.findall(r"^```(\w+) title=(\S+)\n(.*?)^```", page, re.DOTALL | re.MULTILINE)
    (source,) = (cached(title, text) for kind, title, text in blocks if kind == "stan")
    monkeypatch.chdir(source.parent)
    left = {}
    for kind, title, text in blocks:
        if kind == "python":
            exec(compile(text, title, "exec"), left)
    columns = left["summary"][["mean_size", "mean_growth", "sd_size", "sd_growth", "noise"]].columns
    exact = exact_means(zv.datasets.rats())
    assert np.all(np.abs(columns["mean"] - exact) < 5 * columns["mcse_mean"])
    assert np.all(columns["mcse_mean"] < columns["sd"] / np.sqrt(100 * 4000))
    (shown,) = (text for kind, _, text in blocks if kind == "text")
    rows = [
        line.split()
        for line in shown.partition("\n\n")[0].splitlines()
        if re.match(r"\w+ +\d", line)
    ]
    np.testing.assert_allclose([float(row[1]) for row in rows], exact[[0, 1, 4]], rtol=1e-4)


@pytest.mark.skipif("BRIDGESTAN" not in os.environ, reason="BridgeStan would download its source")
def test_bridgestan_agrees(model, fit):
    bridgestan = pytest.importorskip("bridgestan")
    library = bridgestan.compile_model(model.stan_file)
    for given in [(library, DATA), (bridgestan.StanModel(library, DATA, seed=1, warn=False),)]:
        draws = zv.from_stan(fit, *given)
        assert_as_saved(draws, fit, 3e-5)
    assert draws.names == zv.from_stan(fit, model, DATA).names
    with ThreadPoolExecutor(4) as pool:
        for gradient in pool.map(draws.target.gradient, [draws.x[0]] * 40):
            np.testing.assert_array_equal(gradient, draws.gradient[0])
    assert draws.target.log_density(draws.x[0, :1] + 1000) == -np.inf
    with pytest.raises(zv.InputError, match="mismatch in dimension"):
        zv.from_stan(fit, library, DATA | {"N": 8})
