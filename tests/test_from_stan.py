"""`from_stan` on real files, with a stand-in for BridgeStan. tests/extras runs Stan itself."""

import json
import os
import pickle
import sys
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import special

import zvframework as zv
from tests.helpers import assert_within_errors, polynomial
from tests.test_stan import STAN, copies, files, read
from zvframework.cli import main

FIT = files("conjugate", "sample")
DATA = {"y": [1.2, 0.4, 2.1, 1.7, -0.3, 0.9, 2.0], "counts": [3, 5, 6]}


class StanModel:
    """The program of the conjugate files, with the stick-breaking simplex of their Stan."""

    limit = 50

    def __init__(self, lib_path="conjugate_model.so", data=None, *, seed=0, warn=True):
        data = DATA if data is None else json.loads(data)
        if "y" not in data:
            raise RuntimeError("construct: variable does not exist;\n variable name=y")
        self.lib_path, self.y = lib_path, np.array(data["y"])
        self.alpha = np.add(data["counts"], [1, 2, 3])

    def param_names(self):
        return ["mu", "tau", "w.1", "w.2", "w.3"]

    def param_unc_names(self):
        return self.param_names()[:4]

    def param_unconstrain(self, theta):
        assert theta.flags.c_contiguous
        mu, tau, *w = theta
        if abs(sum(w) - 1) > 1e-8:
            raise RuntimeError("w is not a valid simplex")
        with np.errstate(divide="ignore"):
            return np.array([mu, *np.log([tau, 2 * w[0] / (w[1] + w[2]), w[1] / w[2]])])

    def log_density_gradient(self, u):
        if u[0] > self.limit:
            raise RuntimeError("mu is rejected")
        mu, tau, z = u[0], np.exp(u[1]), special.expit(u[2:] - [np.log(2), 0])
        rate, shape = 2 + (mu**2 + np.sum((self.y - mu) ** 2)) / 2, 3.5 + len(self.y) / 2
        a, b = self.alpha[:2], np.array([self.alpha[1:].sum(), self.alpha[2]])
        with np.errstate(divide="ignore"):
            value = shape * u[1] - rate * tau + a @ np.log(z) + b @ np.log1p(-z)
        of_mu = tau * (np.sum(self.y - mu) - mu)
        return value, np.array([of_mu, shape - rate * tau, *(a - (a + b) * z)])


@pytest.fixture
def library(tmp_path, monkeypatch):
    """A program and its library, with the stand-in installed and no CmdStanPy."""

    def compile_model(source):
        if "error" in source.read_text():
            raise RuntimeError("Syntax error in line 1")
        return tmp_path / "conjugate_model.so"

    module = SimpleNamespace(
        StanModel=StanModel, compile_model=compile_model, __spec__=ModuleSpec("bridgestan", None)
    )
    monkeypatch.setitem(sys.modules, "bridgestan", module)
    monkeypatch.setitem(sys.modules, "cmdstanpy", None)
    monkeypatch.chdir(tmp_path)
    Path("conjugate.stan").touch()
    Path("conjugate_model.so").touch()
    Path("data.json").write_text(json.dumps(DATA))
    return "conjugate_model.so"


def edited(folder, change, only="sample", digits=6):
    """Copy the conjugate files, passing the table of those named `only` through `change`."""

    def rewrite(lines):
        header, *rows = (line for line in lines if line[0] != "#")
        table = np.loadtxt(rows, delimiter=",")
        change(table)
        return [header, *(",".join(f"{value:.{digits}g}" for value in row) + "\n" for row in table)]

    return copies("conjugate", folder, rewrite, only)


@pytest.mark.parametrize("run", ["conjugate", "conjugate_warmup"])
def test_the_draws_and_gradients_are_those_of_the_diagnostic_files(run):
    draws, saved = zv.from_stan(files(run, "sample"), StanModel()), read(run)
    assert np.abs(draws["w"].sum(axis=2) - 1).max() > 1e-7  # which Stan would refuse
    np.testing.assert_allclose(draws.x, saved.x, atol=2e-5)
    np.testing.assert_allclose(draws.gradient, saved.gradient, atol=2e-4)
    np.testing.assert_array_equal(draws.records["diverging"], saved.records["diverging"])
    np.testing.assert_array_equal(draws["M"], saved["M"])


def test_the_draws_give_the_exact_means_and_carry_their_target():
    draws, tau = zv.from_stan(STAN / "conjugate_[sd]*", StanModel()), 65 / 49
    means = [1, tau, 0.2, 0.35, 0.45, 1, tau, 0.2, tau]
    assert_within_errors(polynomial(2).estimate(draws), means)
    np.testing.assert_array_equal(draws.target.gradient(draws.x[1]), draws.gradient[1])
    assert draws.target.log_density(np.array([[51.0, 0, 0, 0]])) == -np.inf
    assert pickle.loads(pickle.dumps(draws)).target is None


def test_every_name_counts_from_1(tmp_path):
    draws = zv.from_stan(FIT, StanModel())
    assert draws.names == ("mu", "unconstrained(tau)", "unconstrained(w)[1]", "unconstrained(w)[2]")
    draws.save(tmp_path / "run")
    for each in (draws, zv.Draws.load(tmp_path / "run")):
        result = zv.estimate(each, ["w", "M"])
        assert result.names == result.labels == zv.summary(each, ["w", "M"]).names
        assert result.names[:6] == ("w[1]", "w[2]", "w[3]", "M[1,1]", "M[1,2]", "M[2,1]")
        for name, mean in {"w[1]": 0.2, "M[1,1]": 1, "M[1, 1]": 1, "M[2,1]": 0.2}.items():
            assert [*result[name].mean, each[name].mean()] == pytest.approx([mean] * 2, abs=0.05)
        assert "w[0]" not in result
        assert zv.quantile(each, [0.5], "w").names[0] == "w[1,0]"


@pytest.mark.parametrize("other", [{"counts": [3, 5, 7]}, {"y": [1.201, *DATA["y"][1:]]}])
def test_other_data_are_refused(other):
    with pytest.raises(zv.InputError, match="another program, or other data"):
        zv.from_stan(FIT, StanModel(data=json.dumps(DATA | other)))


def test_each_chain_is_checked(tmp_path):
    def change(table):
        table[:40, 0] += 1  # a sixth of this chain, and less than a tenth of the run

    with pytest.raises(zv.InputError, match=r"lp__ in \S*sample_2"):
        zv.from_stan(edited(tmp_path, change, "sample_2"), StanModel())


def test_a_large_lp_is_allowed_its_rounding_and_may_be_too_coarse_to_check(tmp_path):
    def lowered(by):
        return edited(tmp_path, lambda table: np.subtract(table[:, 0], by, out=table[:, 0]))

    zv.from_stan(lowered(5e4), StanModel())
    with pytest.warns(zv.ZVWarning, match="too few to tell"):
        zv.from_stan(lowered(5e6), StanModel())


def test_all_digits_leave_room_for_other_arithmetic(tmp_path):
    """Another compiler sums the terms of a long log density in another order."""

    def change(table):
        model, noise = StanModel(), np.random.default_rng(0).normal(size=len(table))
        table[:, 9:12] /= table[:, 9:12].sum(axis=1, keepdims=True)
        exact = [model.log_density_gradient(model.param_unconstrain(x))[0] for x in table[:, 7:12]]
        table[:, 0] = exact * (1 + 1e-13 * noise)

    zv.from_stan(edited(tmp_path, change, "sample", digits=17), StanModel())


def test_a_few_draws_may_be_rounded_onto_a_bound(tmp_path):
    def on_the_bound(count):
        def change(table):
            table[3 : 3 + count, 9:12] = [0.5, 0.5, 0]

        return edited(tmp_path, change, "sample_1")

    x = zv.from_stan(on_the_bound(4), StanModel()).x
    assert ((x[0, 3:7, 3] > 10) & (x[0, 3:7, 3] < 15)).all()
    np.testing.assert_allclose(x[:, 7:], read("conjugate").x[:, 7:], atol=2e-5)
    with pytest.raises(zv.InputError, match=r"on a bound.*sig_figs"):
        zv.from_stan(on_the_bound(5), StanModel())


def test_a_draw_may_be_rounded_past_a_limit():
    mu = read("conjugate")["mu"]
    model = StanModel()
    model.limit = mu.max() - 1e-4
    assert zv.from_stan(FIT, model).x[..., 0].max() == pytest.approx(mu.max(), abs=2e-3)
    model.limit = mu.max() - 0.05
    with pytest.raises(zv.InputError, match="refuses a draw"):
        zv.from_stan(FIT, model)


@pytest.mark.parametrize("value", [60, np.nan])
def test_a_draw_that_the_model_refuses_is_an_error(value, tmp_path):
    with pytest.raises(zv.InputError, match=r"refuses a draw.*Stan: .*(rejected|not finite)"):
        zv.from_stan(edited(tmp_path, lambda table: table[:, 7].put(9, value)), StanModel())


@pytest.mark.parametrize("model", ["conjugate.stan", Path("conjugate_model.so"), StanModel()])
@pytest.mark.parametrize("data", ["data.json", json.dumps(DATA)])
def test_the_ways_to_name_a_program_and_its_data(model, data, library):
    np.testing.assert_array_equal(
        zv.from_stan(FIT[0], model, data).x, zv.from_stan(FIT[0], StanModel()).x
    )


def test_the_command_finds_the_data_beside_the_files(library, tmp_path, capsys):
    (tmp_path / "run").mkdir()
    head = ["# data\n", "#   file = my data.json\n", "# output\n", "#   file = output.csv\n"]
    pattern = copies("conjugate", tmp_path / "run", lambda lines: head + lines)
    arguments = ["summary", str(pattern), "--model", library, "-q", "w[1]", "--format", "json"]
    assert main(arguments) == 1
    assert "my data.json, which is gone" in capsys.readouterr().err
    for extra in (["--data", "data.json"], []):
        assert main(arguments + extra) == 0
        (row,) = json.loads(capsys.readouterr().out)["quantities"]
        assert (row["name"], row["mean"]) == ("w[1]", pytest.approx(0.2, abs=1e-5))
        Path("run/my data.json").write_text(json.dumps(DATA))


@pytest.mark.parametrize(
    ("fit", "model", "data", "message"),
    [
        (FIT, None, None, "model must be the path of a file or a CmdStanModel"),
        (FIT, "absent.stan", None, "no file 'absent.stan'"),
        (FIT, "data.json", None, "does not run as a CmdStan executable"),
        (FIT, "conjugate.stan", [1, 2], "data must be the path of a file or a dict"),
        (FIT, "conjugate.stan", "absent.json", "no file 'absent.json'"),
        (FIT, "conjugate.stan", None, "argument data. Stan: .*does not exist; variable name=y"),
        (files("cmdstan", "sample"), StanModel(), None, "lacks the parameters mu, tau"),
        (files("conjugate", "diagnostic"), StanModel(), None, "is a diagnostic file"),
    ],
)
def test_bad_input_is_explained(fit, model, data, message, library):
    with pytest.raises(zv.InputError, match=message):
        zv.from_stan(fit, model, data)


def test_a_program_that_cannot_be_compiled_is_explained(library, monkeypatch):
    Path("conjugate").touch()
    os.utime("conjugate", (0, 0))  # an executable that is out of date
    Path("conjugate.stan").write_text("error")
    with pytest.raises(zv.InputError, match=r"could not be compiled.*Syntax error"):
        zv.from_stan(FIT, "conjugate.stan")
    monkeypatch.setitem(sys.modules, "bridgestan", None)
    with pytest.raises(ImportError, match=r"Pass its executable.*pip install bridgestan"):
        zv.from_stan(FIT, "conjugate.stan")


@pytest.mark.skipif(os.name == "nt", reason="the stand-in is a shell script")
def test_an_old_cmdstan_is_refused(tmp_path):
    path = tmp_path / "old"
    path.write_text("#!/bin/sh\necho stan_version_major = 2; echo stan_version_minor = 34\n")
    path.chmod(0o700)
    with pytest.raises(zv.InputError, match=r"CmdStan 2\.34\. Compile it with 2\.35"):
        zv.from_stan(FIT, path)
