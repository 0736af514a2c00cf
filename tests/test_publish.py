"""The page of measurements is rewritten from its own commands, and only from whole output."""

import re
from importlib.util import find_spec

import pytest

from benchmarks.publish import PAGE, ROOT, TABLE, arguments, publish, sections

TEXT = """\
# Measurements

### First, of two

Its method.

```sh
python {script} 7
```

| Old |
|---|
| 1 |

What follows.

| Old |
|---|
| 2 |

## Another topic

### Second

```sh
python missing.py
```

| Old |
|---|
| 1 |
"""
PRINTS_TWO = r"""
import sys
print(f"A title\n\n| ÷ |\n|---|\n| {sys.argv[1]} |\n\nA remark\n| New |\n|---|\n| \\1 |")
"""


def page_that_runs(code, folder):
    script, page = folder / "script.py", folder / "page.md"
    script.write_text(code, "utf-8")
    page.write_text(TEXT.format(script=f'"{script.as_posix()}"'), "utf-8")
    return page, page.read_text("utf-8")


def test_only_the_tables_of_the_named_section_change(tmp_path):
    page, before = page_that_runs(PRINTS_TWO, tmp_path)
    publish("first-of-two", page)
    expected = before.replace("| Old |\n|---|\n| 1 |", "| ÷ |\n|---|\n| 7 |", 1)
    expected = expected.replace("| Old |\n|---|\n| 2 |", "| New |\n|---|\n| \\1 |")
    assert page.read_text("utf-8") == expected


def test_saved_output_is_published_without_a_run(tmp_path):
    page, before = page_that_runs("", tmp_path)
    (tmp_path / "saved").write_text("| Old |\n|---|\n| 3 |\n")
    publish("second", page, tmp_path / "saved")
    assert page.read_text("utf-8") == before.removesuffix("| 1 |\n") + "| 3 |\n"


@pytest.mark.parametrize(
    ("code", "message"),
    [
        (PRINTS_TWO + "sys.exit(1)", "failed"),
        ("print('| New |')", "has 2 tables, but the output has 1"),
        (PRINTS_TWO + "print('| absent |')", "not measured"),
    ],
    ids=["failure", "a table short", "a rival missing"],
)
def test_incomplete_output_changes_nothing(code, message, tmp_path):
    page, before = page_that_runs(code, tmp_path)
    with pytest.raises(SystemExit, match=message):
        publish("first-of-two", page)
    assert page.read_text("utf-8") == before


def test_every_table_of_the_manual_has_a_command_that_exists():
    text = PAGE.read_text("utf-8")
    found = sections(text).values()
    assert sum(len(TABLE.findall(section)) for section in found) == len(TABLE.findall(text))
    for section in found:
        first, *rest = arguments(section)
        assert TABLE.search(section), section
        assert find_spec(rest[0]) if first == "-m" else (ROOT / first).exists(), section


def test_the_headline_figures_of_the_readme_are_the_measured_ones():
    def numbers(table):
        rows = [re.findall(r"\| ([\d,.]+) ", row) for row in table.splitlines()[2:]]
        return [[float(cell.replace(",", "")) for cell in row] for row in rows]

    readme = TABLE.findall((ROOT / "README.md").read_text("utf-8"))
    (shown,) = (table for table in readme if table.startswith("| Model |"))
    (measured,) = TABLE.findall(sections(PAGE.read_text("utf-8"))["everyday-models"])
    for rounded, row in zip(numbers(shown), numbers(measured), strict=True):
        assert rounded == pytest.approx(row[1:5], rel=0.05)
