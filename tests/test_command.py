import csv
import gzip
import json
import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

import zvframework as zv
from tests.helpers import DATA, normal_draws
from zvframework.cli import main

CONJUGATE = str(DATA / "stan/conjugate_[sd]*.csv")
EXTRAS = "arviz blackjax cmdstanpy dask emcee jax matplotlib numpyro nutpie pandas pymc xarray"
EXTRAS += " bridgestan stanio"


@pytest.fixture
def run(capsys):
    def run(*arguments):
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def half_normal(tmp_path):
    x = np.abs(normal_draws((2000,))[0])
    np.savetxt(tmp_path / "sd.csv", np.c_[x, -x], delimiter=",", header="sd,grad_sd", comments="")
    return tmp_path / "sd.csv"


def python(*arguments):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, cwd=DATA.parent.parent)


def test_stan_files_in_each_format(run):
    arguments = ["estimate", CONJUGATE, "-q", "M[1, 0]", "-q", "w", "--level", "0.5", "--format"]
    truth = {"M[1,0]": 0.2, "w[0]": 0.2, "w[1]": 0.35, "w[2]": 0.45}
    outputs = {name: run(*arguments, name) for name in ("table", "csv", "json")}
    assert all((status, errors) == (0, "") for status, _, errors in outputs.values())
    rows = json.loads(outputs["json"][1])["quantities"]
    assert {row["name"]: row["mean"] for row in rows} == pytest.approx(truth, abs=1e-4)
    assert all(0.67 < (row["upper"] - row["mean"]) / row["se"] < 0.7 for row in rows)
    lines = outputs["csv"][1].splitlines()
    assert list(csv.DictReader(lines, quoting=csv.QUOTE_NONNUMERIC)) == rows
    printed = [line.split()[0] for line in outputs["table"][1].splitlines()[1:5]]
    assert printed == ["M.2.1", "w.1", "w.2", "w.3"]


def test_the_summary_of_stan_files(run):
    arguments = ["summary", CONJUGATE, "-q", "tau", "--quantiles", "0.1,0.9", "--format"]
    outputs = {name: run(*arguments, name) for name in ("table", "csv", "json")}
    assert all((status, errors) == (0, "") for status, _, errors in outputs.values())
    (row,) = json.loads(outputs["json"][1])["quantities"]
    exact = stats.gamma(6.5, scale=1 / 4.9)
    truth = {"mean": exact.mean(), "sd": exact.std(), "q10": exact.ppf(0.1), "q90": exact.ppf(0.9)}
    for key, value in truth.items():
        assert abs(row[key] - value) < 5 * row[f"mcse_{key}"] + 1e-5
    assert list(csv.DictReader(outputs["csv"][1].splitlines(), quoting=csv.QUOTE_NONNUMERIC)) == [
        row
    ]
    assert "tau" in outputs["table"][1]


def test_bounds_and_checks(run, half_normal):
    status, output, errors = run("estimate", half_normal)
    assert (status, output, errors.count("\n")) == (1, "", 1)
    assert "--bounds NAME=LOWER:UPPER" in errors
    assert "--no-check" in errors
    assert run("estimate", half_normal, "--no-check")[0] == 0
    output = run("estimate", half_normal, "--bounds", "sd=0:", "--format", "json")[1]
    (row,) = json.loads(output)["quantities"]
    assert abs(row["mean"] - np.sqrt(2 / np.pi)) < 5 * row["se"]


@pytest.mark.parametrize("own", ["lp__,n_leapfrog__,energy__", "lp__,accept_stat__,stepsize__"])
def test_a_table_exported_from_a_stan_fit_is_a_table(own, run, tmp_path):
    x, gradient = normal_draws((200, 1))
    table, path = (
        np.hstack([x * gradient / 2, np.ones((200, 2)), x, gradient]),
        tmp_path / "fit.csv",
    )
    np.savetxt(path, table, delimiter=",", header=f"{own},mu,mu_grad", comments="")
    (row,) = json.loads(run("estimate", path, "--format", "json")[1])["quantities"]
    assert (row["name"], row["mean"]) == ("mu", pytest.approx(0, abs=1e-12))


def test_gzipped_stan_files_even_with_a_variable_named_like_a_gradient(run, tmp_path):
    for path in DATA.glob("stan/conjugate_[sd]*.csv"):
        text = path.read_bytes().replace(b"M.2.2", b"grad_mu")
        (tmp_path / f"{path.name}.gz").write_bytes(gzip.compress(text))
    assert run("estimate", tmp_path / "*", "-q", "w") == run("estimate", CONJUGATE, "-q", "w")


@pytest.mark.parametrize("names", [["b[1]", "b[2]", "bb"], ["b.1", "b.2", "b.c"]])
def test_a_variable_is_chosen_from_a_table(names, run, tmp_path):
    header, path = ",".join(names + [f"grad_{name}" for name in names]), tmp_path / "draws.csv"
    np.savetxt(path, np.hstack(normal_draws((200, 3))), delimiter=",", header=header, comments="")
    rows = json.loads(run("estimate", path, "-q", "b", "--format", "json")[1])["quantities"]
    assert [row["name"] for row in rows] == names[:2]


def test_labels_are_printed_and_exported_on_request(run, tmp_path):
    zv.Draws(*normal_draws(), axes={"x": {"side": ["left", "right"]}}).save(tmp_path / "run")
    arguments = ["estimate", tmp_path / "run", "-q", "x[right]"]
    assert "x[right]" in run(*arguments)[1]
    assert '"x[1]"' in run(*arguments, "--format", "csv")[1]
    assert '"x[right]"' in run(*arguments, "--format", "csv", "--labels")[1]


def test_a_quantity_without_a_mean_is_a_warning(run):
    status, output, errors = run("estimate", DATA / "stan/shapes_*", "--no-check")
    assert (status, "A.1.1" in output) == (0, True)
    assert "warning: There is no mean of pinf, ninf, nan1, nan2" in errors


def test_names_that_look_like_formulas_stay_text(run, tmp_path):
    names = ["=1+1", "+a", "-a", "@SUM(A1)", " =1", "\tb", 'a;"=1"']
    zv.Draws(*normal_draws((2, 200, 7)), names=names).save(tmp_path / "run")
    output = run("estimate", tmp_path / "run", "--format", "csv")[1]
    found = [row["name"] for row in csv.DictReader(output.splitlines())]
    assert found == [*(f"'{name}" for name in names[:-1]), names[-1]]
    output = run("estimate", tmp_path / "run", "--format", "json")[1]
    assert [row["name"] for row in json.loads(output)["quantities"]] == names


def test_warnings_go_to_standard_error_and_into_json(run, tmp_path):
    zv.Draws(normal_draws()[0]).save(tmp_path / "run")
    status, output, errors = run("estimate", tmp_path / "run", "--format", "json")
    (warning,) = json.loads(output)["warnings"]
    assert (status, errors) == (0, f"zvframework: warning: {warning}\n")


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        ([], 2, "required"),
        (["estimate", "absent.csv"], 1, "no file absent.csv"),
        (["estimate", DATA], 1, str(DATA.name)),
        (["estimate", DATA / "zvcv_expected.json"], 1, "--gradient NAME=COLUMN"),
        (["estimate", DATA / "zvcv_draws.csv", "--encoding", "klingon"], 1, "unknown encoding"),
        (["estimate", DATA / "stan/cmdstan_sample_1.csv"], 1, "--model PROGRAM --data FILE"),
        (["estimate", CONJUGATE, "--data", "data.json"], 2, "--data needs --model"),
        (["estimate", CONJUGATE, "--model", "absent.stan"], 1, "no file 'absent.stan'"),
        (["estimate", DATA / "stan/shapes_*", "-q", "pinf"], 1, "pinf"),
        (["estimate", CONJUGATE, DATA / "draws_version_1.npz"], 1, "alone"),
        (["estimate", CONJUGATE, "-q", "w[3]"], 1, "w of shape (3,)"),
        (["estimate", CONJUGATE, "--bounds", "mu=0:1"], 1, "outside its declared bounds"),
        (["estimate", CONJUGATE, "--bounds", "mu=1:0"], 2, "LOWER below UPPER"),
        (["summary", CONJUGATE, "--quantiles", "5,95"], 2, "between 0 and 1"),
        (["estimate", CONJUGATE, "--level", "95"], 2, "between 0 and 1"),
    ],
)
def test_bad_input_gives_one_line(arguments, status, message, run):
    found, output, errors = run(*arguments)
    assert (found, output, errors.count("\n")) == (status, "", 1)
    assert errors.startswith("zvframework: error: ")
    assert message in errors


def test_the_demo_runs_as_a_module():
    done = python("-m", "zvframework", "demo")
    assert (done.returncode, done.stderr) == (0, "")
    assert "-2.58" in done.stdout
    assert python("-m", "zvframework", "estimate", "absent.csv").returncode == 1


def test_neither_the_import_nor_the_readers_load_an_extra():
    done = python(
        "-c",
        "import sys, zvframework.cli\n"
        "assert not any(zvframework.cli.main(['estimate', path]) for path in sys.argv[1:])\n"
        f"sys.exit(' '.join(set({EXTRAS.split()}) & set(sys.modules)) or 0)",
        CONJUGATE,
        DATA / "zvcv_draws.csv",
    )
    assert done.returncode == 0, done.stderr
