"""The snippets, examples and docstrings run, and give the right values."""

import ast
import doctest
import inspect
import re
import runpy
import sys
from importlib import import_module
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import zvframework as zv
from benchmarks.publish import anchor
from tests.helpers import assert_within_errors
from tests.test_layout import FILES

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/**/*.md"))]
PAGES = [page for page in PAGES if "_build" not in page.parts]
README = ROOT / "README.md"
PYMC_TUTORIAL = ROOT / "docs/tutorials/hierarchical.md"  # which tests/extras runs
OPERATOR_TUTORIAL = ROOT / "docs/tutorials/new-operator.md"
TESTED_APART = (README, PYMC_TUTORIAL, OPERATOR_TUTORIAL)
EXAMPLES = sorted(ROOT.glob("examples/**/*.py"))
NUMBER = r"-?\d+(?:\.\d+)?"
# The means that every result of an example must cover, where they are known.
KNOWN = {
    "own_operator": [1.25],
    "own_target": [0, 0.5],
    "own_trial": [np.exp(-0.5)],
    "trained_network": [0.5],
    "bivariate_gaussian": [0, 0],
    "treasury_bills": [0.42891],  # by summing over all models, as the example prints
}
# 6.156 is the price of the Asian call to four digits, on which all six of its methods must agree.
ASIAN_PRICE = 6.156
# A claim is tested against the reported error, so a result that fell back on the plain mean would
# keep it. Every result but that of `zv.average` must therefore gain.
LEAST_GAIN = 1.5


class Printer:
    """Stands in for `print`. A result must be free of warnings, gain, and keep its claim.

    A claim is a comment of numbers alone, as in ``print(result)  # 0.798, 1.5``.
    """

    def __init__(self):
        self.claims, self.results, self.checked, self.plain = {}, [], set(), set()

    def run(self, code, where, namespace):
        lines = code.split("\n")
        found = [re.search(rf"print\(.*  # ({NUMBER}(?:, {NUMBER})*)$", line) for line in lines]
        self.claims = {i: match[1].split(", ") for i, match in enumerate(found, 1) if match}
        self.plain = {i for i, line in enumerate(lines, 1) if "zv.average(" in line}
        self.checked = set()
        exec(compile(code, where, "exec"), namespace)
        assert self.checked == self.claims.keys()

    def __call__(self, *values, **options):
        print(*values, **options)
        line = sys._getframe(1).f_lineno
        for result in (value for value in values if isinstance(value, zv.Result)):
            self.results.append(result)
            assert not result.flags
            assert np.isfinite([result.mean, result.se]).all()
            assert line in self.plain or np.median(result.variance_ratio) > LEAST_GAIN, result
        if claim := self.claims.get(line):
            self.checked.add(line)
            truth = np.array(claim, dtype=float)
            rounding = np.array([0.5 * 10.0 ** -len(text.partition(".")[2]) for text in claim])
            if isinstance(values[-1], zv.Result):
                assert_within_errors(values[-1], truth, slack=rounding * (truth % 1 != 0))
            elif isinstance(values[-1], zv.Evidence):
                lower, upper = values[-1].interval(1 - 1e-4)
                assert lower - rounding <= truth <= upper + rounding, values[-1]
            else:
                assert np.all(np.abs(np.ravel(values[-1]) - truth) <= rounding), values[-1]


def snippets(page):
    """Return a page's snippets. One marked ``python title=...`` is run by another test."""
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def run_page(page):
    """Run a page's snippets in order, check their claims, and return the names that they set."""
    printer = Printer()
    namespace = {"__name__": "__main__", "print": printer}
    for code in snippets(page):
        printer.run(code, str(page), namespace)
    plt.close("all")
    return namespace


@pytest.mark.parametrize(
    "page", [p for p in PAGES if snippets(p) and p not in TESTED_APART], ids=lambda p: p.name
)
def test_snippets_run_in_order_and_keep_their_claims(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_page(page)


def test_the_operator_tutorial_draws_true_conclusions():
    study = run_page(OPERATOR_TUTORIAL)["comparison"]
    swirl, old, both = study.overall_gain.value
    assert swirl < 2
    assert both > 3 * max(swirl, old)
    # The stack is biased beyond doubt, although the plain means of the same runs are not.
    plain = study.baseline[2] - study.truth
    assert np.all(np.abs(plain.mean(axis=0)) < 4 * plain.std(axis=0) / np.sqrt(len(plain)))
    assert np.all(np.abs(study.bias.value[2]) > 4 * study.bias.se[2])


def test_the_readme_shows_what_its_code_prints():
    """Other machines round differently and so get other draws. The errors allow for that."""
    table = run_page(README)["table"]
    shown = re.search(r"```text title=output\n(.*?)\n```", README.read_text("utf-8"), re.DOTALL)[1]
    assert re.findall("[A-Za-z]{2,}", shown) == re.findall("[A-Za-z]{2,}", str(table))
    rows = [line.split("|") for line in shown.splitlines()[2 : 2 + len(table.names)]]
    values, errors = (np.array([row[i].split()[-4:] for row in rows], dtype=float) for i in (0, 1))
    keys = ("mean", "sd", "q5", "q95")
    now, se = (np.array([table.columns[pre + key] for key in keys]).T for pre in ("", "mcse_"))
    assert np.all(np.abs(values - now) <= 6 * np.hypot(errors, se) + 5 * errors)  # and rounding
    assert 1 / 3 < np.exp(np.log(errors / se).mean()) < 3


@pytest.mark.parametrize("name", ["steps.md", "steps.svg"])
def test_the_steps_of_a_summary_name_modules_that_exist(name):
    text = (ROOT / "docs" / name).read_text("utf-8")
    paths = re.findall(r"(?<=[`> ])\w+/(?:\w+\.py)?(?=[`,<])", text)
    assert len(paths) >= 6
    assert [path for path in paths if not (ROOT / "zvframework" / path).exists()] == []


def test_the_quoted_warnings_are_in_the_package():
    trees = [ast.parse(path.read_text("utf-8")) for path in FILES.values()]
    texts = [n.value for tree in trees for n in ast.walk(tree) if isinstance(n, ast.Constant)]
    messages = "\n".join(text for text in texts if isinstance(text, str))
    cells = re.findall(r'^\| (".*?") \|', (ROOT / "docs/checks.md").read_text("utf-8"), re.M)
    quotes = [
        part for quote in re.findall(r'"(.*?)"', " ".join(cells)) for part in quote.split("…")
    ]
    assert quotes
    assert [quote for quote in quotes if quote.strip() not in messages] == []


@pytest.mark.parametrize(
    "code",
    [
        "print(1.0)  # 1.1",
        "print(zv.estimate(draws))  # 1.01",  # which the plain mean could not refute
        "print(zv.estimate(draws, candidates=[]))  # 1",
        "if False: print(1.0)  # 1",
    ],
    ids=["a wrong number", "a wrong result", "no gain", "never printed"],
)
def test_a_false_claim_fails(code):
    x = np.random.default_rng(0).normal(1, size=1000)
    printer = Printer()
    namespace = {"print": printer, "zv": zv, "draws": zv.Draws(x, 1 - x)}
    printer.run("print(1.0)  # 1.0\nprint(zv.estimate(draws))  # 1.00", "a page", namespace)
    with pytest.raises(AssertionError):
        printer.run(code, "a page", namespace)


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda p: p.stem)
def test_an_example_gives_the_right_values(example, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", [str(example)])
    printer = Printer()
    left = runpy.run_path(str(example), {"print": printer}, run_name="__main__")
    output = capsys.readouterr().out
    assert not re.search(r"\bnan\b", output)
    if example.stem == "asian_option":
        rows = np.array([row.split("|")[3:6:2] for row in output.splitlines()[2:]], dtype=float)
        assert len(rows) == 6
        assert np.all(np.abs(rows[:, 0] - ASIAN_PRICE) <= 2 * rows[:, 1] + 5e-4)  # means of 5 runs
        return
    printer(*(value for value in left.values() if isinstance(value, zv.Result)))
    assert printer.results
    for result in printer.results if example.stem in KNOWN else ():
        assert_within_errors(result, KNOWN[example.stem], slack=1e-5)


@pytest.mark.parametrize(
    "name", [n for n, path in FILES.items() if ">>>" in path.read_text("utf-8")]
)
def test_the_examples_in_docstrings(name):
    module = import_module(f"zvframework.{name}".removesuffix(".__init__"))
    flags = doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS
    failed, tried = doctest.testmod(module, extraglobs={"np": np, "zv": zv}, optionflags=flags)
    assert tried
    assert not failed


def public_callables():
    """Yield each public function, class and method that has a docstring of its own or needs one."""
    for module in (zv, zv.models, zv.datasets, zv.diagnostics, zv.gibbs, zv.plots, zv.testing):
        for name in module.__all__:
            value = getattr(module, name)
            if inspect.isclass(value) and not issubclass(value, BaseException):
                for member in (m for m in vars(value) if not m.startswith("_")):
                    method = getattr(value, member)
                    if inspect.isroutine(method) and (method.__doc__ or not inspect.getdoc(method)):
                        yield f"{name}.{member}", method
                if name not in ("Result", "Fitted", "Evidence"):  # only estimates make these
                    yield name, value
            elif inspect.isfunction(value):
                yield name, value


def test_public_callables_document_their_parameters_and_what_they_return():
    lacking = []
    for name, function in public_callables():
        text, signature = inspect.getdoc(function) or "", inspect.signature(function)
        for parameter in signature.parameters.keys() - {"self"}:
            entry = rf"`{parameter}`|^\s*\**(\w+, )*\**{parameter}(, \w+)*( :|$)"
            if parameter.startswith("_") or not re.search(entry, text, re.MULTILINE):
                lacking.append(f"{name}: {parameter}")
        returns = not inspect.isclass(function) and signature.return_annotation not in (
            None,
            "None",
        )
        if returns and not re.search("Return|Yield|Whether", text):
            lacking.append(f"{name}: what it returns")
    assert lacking == []


def test_no_loop_stands_for_an_if():
    for name, path in FILES.items():
        loops = [n for n in ast.walk(ast.parse(path.read_text("utf-8"))) if isinstance(n, ast.For)]
        assert not [n.lineno for n in loops if isinstance(n.body[-1], ast.Raise | ast.Return)], name


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.DOTALL)


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_to_a_file_and_a_heading(page):
    for link, heading in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page)):
        target = page.parent / link if link else page
        assert target.exists(), link
        if heading:
            assert heading in map(anchor, re.findall(r"^#+ (.*)", prose(target), re.M)), link


@pytest.mark.parametrize(
    "base",
    [
        *(zv.Target, zv.DiscreteTarget, zv.TrialFunction, zv.CoordinateMap, zv.Operator),
        *(zv.GradientOperator, zv.Rule, zv.Sampler, zv.Kernel, zv.gibbs.Law),
    ],
    ids=lambda base: base.__name__,
)
def test_the_guide_has_the_required_methods_and_each_hook_has_a_docstring(base):
    sections = (ROOT / "docs" / "extending.md").read_text("utf-8").split("\n## ")
    section = next(
        s for s in sections[1:] if re.search(rf"`(zv\.)?(gibbs\.)?{base.__name__}`", s[:400])
    )
    inherited = {name for parent in base.__bases__ for name in dir(parent)}
    assert base.__abstractmethods__ - inherited <= set(re.findall(r"(?:`|def )(\w+)", section))
    for name in {name for name in vars(base) if not name.startswith("_")} - inherited:
        hook = getattr(base, name)
        if callable(hook) or isinstance(hook, property):
            assert hook.__doc__, name
        else:
            assert re.search(rf"\b{name}\b", base.__doc__), name
