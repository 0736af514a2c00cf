import gzip

import numpy as np
import pytest

import zvframework as zv
from tests.helpers import DATA, assert_within_errors, normal_draws, polynomial

STAN = DATA / "stan"


def files(run, kind):
    return sorted(STAN.glob(f"{run}_{kind}*.csv"))


def read(run):
    return zv.read_stan(files(run, "sample"), files(run, "diagnostic"))


def copies(run, folder, change, only=""):
    """Copy a run's files, passing the lines of those with `only` in their name through `change`."""
    for path in files(run, "sample") + files(run, "diagnostic"):
        lines = path.read_text().splitlines(keepends=True)
        (folder / path.name).write_text("".join(change(lines) if only in path.name else lines))
    return folder / "*.csv"


def first_rows(lines, count):
    """Return the lines down to row `count` below the header."""
    return lines[: [i for i, line in enumerate(lines) if line[0] != "#"][count] + 1]


def test_rstan_files_give_the_conjugate_means():
    draws = read("conjugate")
    result = polynomial(2).estimate(draws)
    tau = 65 / 49
    assert result.shapes == {"mu": (), "tau": (), "w": (3,), "M": (2, 2)}
    assert_within_errors(result, [1, tau, 0.2, 0.35, 0.45, 1, tau, 0.2, tau])
    np.testing.assert_allclose(result.mean[:5], [0.99976, tau, 0.2, 0.35001, 0.44999], atol=6e-6)
    assert draws.names == ("mu", "unconstrained(tau)", "unconstrained(w)[0]", "unconstrained(w)[1]")


def test_cmdstan_files_give_the_means_by_quadrature():
    result = polynomial(2).estimate(read("cmdstan"))
    assert result.names[:5] == ("k", "m", "sigma_obs", "beta[0]", "trend[0]")
    assert_within_errors(result, [0, 1.30069816, 0.73412485, 0.73306373, *[1.30069816] * 4])
    np.testing.assert_allclose(result.mean[:4], [0, 1.29536, 0.73184, 0.73595], atol=6e-6)


@pytest.mark.parametrize("run", ["conjugate_warmup", "cmdstan_warmup"])
@pytest.mark.parametrize(
    "keep",
    [lambda line: True, lambda line: "Adaptation" not in line, lambda line: line[0] != "#"],
    ids=["as written", "by the settings", "by the step size"],
)
def test_warm_up_is_dropped(run, keep, tmp_path):
    draws = zv.read_stan(copies(run, tmp_path, lambda lines: filter(keep, lines)))
    rows = [
        line for line in files(run, "diagnostic")[1].read_text().split("\n") if line[:1] not in "#l"
    ]
    table = np.loadtxt(rows, delimiter=",")[34:]
    assert draws.x.shape == (2, 21, 4)
    np.testing.assert_array_equal(draws.x[1], table[:, 7:11])
    np.testing.assert_array_equal(draws.gradient[1], -table[:, 15:])


def test_names_and_shapes():
    draws = read("shapes")
    values = draws.quantities
    assert {name: v.shape[2:] for name, v in values.items() if v.ndim > 2} == {
        "A": (2, 3),
        "b": (2, 2),
        "s": (2, 3),
        "L": (3, 3),
    }
    np.testing.assert_allclose(values["A"][0, 0], [[11, 12, 13], [21, 22, 23]], atol=0.5)
    np.testing.assert_allclose(np.log(values["b"][0, 0]), [[11, 12], [21, 22]], atol=0.5)
    np.testing.assert_array_equal(values["z.imag"], values["g_x"])
    assert {"t:1", "t:2", "p_x"} <= values.keys()
    j = draws.names.index("g_x")
    np.testing.assert_allclose(draws.gradient[..., j], -1 - draws.x[..., j], atol=1e-7)


def test_rows_are_labelled_as_the_columns_and_positional_names_count_from_0(tmp_path):
    read("shapes").save(tmp_path / "run")
    for draws in (read("shapes"), zv.Draws.load(tmp_path / "run")):
        result = zv.average(draws, "A", check=False)
        assert (result.labels[3], result.names[3]) == ("A.2.1", "A[1,0]")
        for name, mean in {"A.1.1": 11, "A.2.1": 21, "A[0,0]": 11, "A[1,1]": 22}.items():
            assert [*result[name].mean, draws[name].mean()] == pytest.approx([mean] * 2, abs=0.2)


def test_a_non_finite_quantity_is_an_error_only_when_it_is_asked_for():
    draws = read("shapes")
    mean = zv.average(draws, draws.quantities["A"], check=False).mean
    assert mean == pytest.approx(draws["A"].mean(axis=(0, 1)).ravel())
    with pytest.raises(zv.InputError, match="pinf"):
        zv.average(draws, "pinf")
    with pytest.warns(zv.ZVWarning, match="no mean of pinf, ninf, nan1, nan2"):
        assert "A" in zv.average(draws, check=False)


def test_files_are_paired_by_their_contents(tmp_path):
    samples, diagnostics = files("cmdstan", "sample"), files("cmdstan", "diagnostic")
    packed = tmp_path / "chain.csv.gz"
    packed.write_bytes(gzip.compress(samples[0].read_bytes()))
    for draws in [
        zv.read_stan(samples, diagnostics[::-1]),
        zv.read_stan([diagnostics[1], packed, diagnostics[0], samples[1]]),
        zv.read_stan(str(STAN / "cmdstan_[sd]*.csv")),
    ]:
        np.testing.assert_array_equal(draws.gradient, read("cmdstan").gradient)
        np.testing.assert_array_equal(draws.x[..., 1], draws.quantities["m"])


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (["cmdstan_sample_1"], "zv.from_stan.*diagnostic_file=.*save_diagnostics=True"),
        (["cmdstan_diagnostic_1"], "Pass the sample file"),
        (["cmdstan_sample_1", "cmdstan_diagnostic_2"], "No diagnostic file.*other chains"),
        (["cmdstan_sample_1", "cmdstan_diagnostic_?"], "No sample file.*diagnostic_2"),
        (["c*e_sample_1", "cmdstan_sample_1", "cmdstan_diagnostic_1"], "other columns"),
        (["cmdstan_sample_3"], "There is no file"),
        (["../zvcv_draws"], "no header with the column lp__"),
    ],
)
def test_wrong_sets_of_files_are_explained(names, message):
    with pytest.raises(zv.InputError, match=message):
        zv.read_stan([STAN / f"{name}.csv" for name in names])


def test_a_diagnostic_file_that_lost_a_column_is_explained(tmp_path):
    def without_last(lines):
        return [line if line[0] == "#" else line.rpartition(",")[0] + "\n" for line in lines]

    with pytest.raises(zv.InputError, match="as Stan wrote it"):
        zv.read_stan(copies("cmdstan", tmp_path, without_last, only="diagnostic"))


def test_a_repeated_chain_is_refused(tmp_path):
    (tmp_path / "again.csv").write_bytes(files("cmdstan", "sample")[0].read_bytes())
    with pytest.raises(zv.InputError, match="repeats the chain"):
        zv.read_stan([STAN / "cmdstan_[sd]*", tmp_path / "again.csv"])


@pytest.mark.parametrize("missing", [3, 40])
def test_a_truncated_last_line_is_left_out(missing, tmp_path):
    def cut(lines):
        return "".join(first_rows(lines, 151))[:-missing]

    with pytest.warns(zv.ZVWarning) as caught:
        draws = zv.read_stan(copies("cmdstan", tmp_path, cut, only="diagnostic_2"))
    for warning, text in zip(caught, ["stops within line", "in both", "first 150"], strict=True):
        assert text in str(warning.message)
    np.testing.assert_array_equal(draws.gradient, read("cmdstan").gradient[:, :150])
    np.testing.assert_array_equal(draws.quantities["m"], read("cmdstan").quantities["m"][:, :150])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda lines: first_rows(lines, 20), "ends during warm-up"),
        (lambda lines: first_rows(lines, 0), "has no draws"),
        (lambda lines: [*lines[:60], lines[60][:30] + "\n", *lines[61:]], "line 61: . cells"),
        (lambda lines: [line.replace("= sample", "= optimize") for line in lines], "Hamiltonian"),
    ],
)
def test_unusable_files_are_explained(change, message, tmp_path):
    with pytest.raises(zv.InputError, match=message):
        zv.read_stan(copies("cmdstan_warmup", tmp_path, change, only="_1"))


def write_chain(folder, chain, x, divergent):
    """Write both files of a chain with six digits, at which its lp__ of about -4e7 is constant."""
    own = np.column_stack([-4e7 - (x * x).sum(1) / 2, np.tile([0.9, 0.5], (len(x), 1)), divergent])
    for kind, names, values in [
        ("sample", "a,b", np.column_stack([x[:, 0], 5 - np.exp(x[:, 1])])),
        ("diagnostic", "a,b,p_a,p_b,g_a,g_b", np.hstack([x, x[::-1], x])),
    ]:
        header = f"lp__,accept_stat__,stepsize__,divergent__,{names}"
        path = folder / f"{kind}_{chain}.csv.gz"
        np.savetxt(path, np.hstack([own, values]), "%.6g", ",", header=header, comments="")


def test_chains_with_one_rounded_lp_are_told_apart_and_paired(tmp_path):
    x, divergent = normal_draws((3, 100, 2))[0], np.arange(100) == 7
    for chain in range(3):
        write_chain(tmp_path, chain, x[chain], divergent)
    diagnostics = sorted(tmp_path.glob("diagnostic*"), reverse=True)
    draws = zv.read_stan(tmp_path / "sample*", diagnostics)
    np.testing.assert_allclose(draws.x, x, rtol=1e-5)
    np.testing.assert_array_equal(draws.records["diverging"], [divergent] * 3, strict=True)
    with pytest.raises(zv.InputError, match="Pass both files of each chain"):
        zv.read_stan(tmp_path / "sample*", diagnostics[:2])
    write_chain(tmp_path, 3, x[1], divergent)
    with pytest.raises(zv.InputError, match="repeats the chain"):
        zv.read_stan(tmp_path / "*")


def test_bounds_on_a_variable_are_carried_to_its_unconstrained_coordinate(tmp_path):
    write_chain(tmp_path, 0, np.abs(normal_draws((100, 2))[0]), np.zeros(100))
    files, both = tmp_path / "*", {"a": (0, None), "b": (None, 4)}
    for bounds in (both, [(0, None)] * 2, {"unconstrained(b)": (0, None), "a": (0, np.inf)}):
        found = zv.read_stan(files, bounds=bounds).bounds
        np.testing.assert_allclose(found, [[0, np.inf]] * 2, atol=1e-5)
    assert zv.read_stan(files, bounds={"b": (None, 5)}).bounds is None
    for bounds, message in [({"b": (4, None)}, "b runs from"), ({"a": 0}, "lower, upper")]:
        with pytest.raises(zv.InputError, match=message):
            zv.read_stan(files, bounds=bounds)
    with pytest.raises(zv.InputError, match="no box"):
        zv.read_stan(STAN / "conjugate_[sd]*", bounds={"w": (0.001, None)})
