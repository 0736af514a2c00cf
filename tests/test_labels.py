"""Labels of every kind name the same rows in every table, and find them again."""

from datetime import date, datetime

import numpy as np
import pandas as pd
import pytest

import zvframework as zv
from tests.helpers import normal_draws, polynomial

MEANS = np.array([10.0, 20.0, 30.0])
DAYS = ["2020-01-01", "2020-01-02", "2020-01-10"]
PAIRS = [("north", 1), ("north", 2), ("south", 1)]
HOURS = pd.date_range("2020-01-01", periods=3, freq="10h")
KINDS = {
    "nanoseconds": (np.array(DAYS, "M8[ns]"), DAYS),
    "dates": ([date.fromisoformat(day) for day in DAYS], DAYS),
    "datetimes": ([datetime.fromisoformat(day) for day in DAYS], DAYS),
    "timestamps": (list(pd.to_datetime(DAYS)), DAYS),
    "zoned": (pd.to_datetime(DAYS, utc=True), DAYS),
    "missing": (pd.to_datetime([*DAYS[:2], None]), [*DAYS[:2], "NaT"]),
    "hours": (HOURS, [f"2020-01-01T{hour}0:00" for hour in "012"]),
    "months": (np.arange(3).astype("M8[M]"), ["1970-01", "1970-02", "1970-03"]),
    "spans": (HOURS - HOURS[0], ["0 hours", "10 hours", "20 hours"]),
    "pairs": (PAIRS, PAIRS),
    "levels": (pd.MultiIndex.from_tuples(PAIRS), PAIRS),
    "numpy pairs": ([(np.str_(side), np.int64(k)) for side, k in PAIRS], PAIRS),
    "ragged": ([(1,), (1, 2), 3], [(1,), (1, 2), 3]),
    "keys": (dict.fromkeys("pqr").keys(), "pqr"),
    "from one": ([1, 2, 3], "123"),
    "backwards": ([2, 1, 0], "210"),
    "repeated numbers": ([1, 2, 2], ["1", "2 #1", "2 #2"]),
    "repeated text": (["s", "n", "s"], ["s #1", "n", "s #2"]),
}


def labelled(labels):
    x, gradient = normal_draws((4, 100, 3))
    return zv.Draws(x + MEANS, gradient, quantities={"a": x + MEANS}, axes={"a": {"k": labels}})


def linear(draws, f=None):
    return polynomial(1).estimate(draws, f, check=False)


@pytest.mark.parametrize(("given", "shown"), KINDS.values(), ids=KINDS)
def test_a_shown_label_finds_its_row(given, shown, tmp_path):
    labels = tuple(f"a[{text}]" for text in shown)
    labelled(given).save(tmp_path / "run")
    for draws in (labelled(given), zv.Draws.load(tmp_path / "run")):
        result = linear(draws)
        assert (result.labels, result.names) == (labels, ("a[0]", "a[1]", "a[2]"))
        for label, mean in zip(labels, MEANS, strict=True):
            turned = result[labels[::-1]]
            for found in (result[label], turned[label], linear(draws, label)):
                assert (found.labels, found.mean[0]) == ((label,), pytest.approx(mean))
            assert draws[label].mean() == pytest.approx(mean, abs=0.5)


@pytest.mark.parametrize("kind", ["nanoseconds", "pairs", "backwards", "repeated numbers"])
def test_every_table_and_frame_gives_a_row_the_same_name(kind):
    draws = labelled(KINDS[kind][0])
    result = linear(draws)
    comparison = zv.compare([linear], [draws[:2], draws[2:]], truth=result)
    assert comparison.truth == pytest.approx(MEANS)
    for table in (result, zv.summary(draws), zv.std(draws), comparison):
        assert tuple(table.to_frame().index.get_level_values(-1)) == result.labels
        assert all(label in repr(table) for label in result.labels)


@pytest.mark.parametrize(
    ("kind", "wanted", "rows"),
    [
        ("nanoseconds", "a[2020-01-10T00:00:00.000000000]", [2]),
        ("timestamps", "a[2020-01-01 00:00:00]", [0]),
        ("zoned", "a[2020-01-02 00:00:00+00:00]", [1]),
        ("hours", "a[2020-01-01 10:00:00]", [1]),
        ("spans", "a[36000000000000 nanoseconds]", [1]),
        ("pairs", "a[north, 2]", [1]),
        ("repeated numbers", "a[2]", [1, 2]),
        ("repeated numbers", "a[0]", [0]),
        ("repeated text", "a[s]", [0, 2]),
        ("repeated text", "a[2]", [2]),
        ("keys", {"a[r]": 0, "a[p]": 0}.keys(), [2, 0]),
        ("keys", {0: "a[q]"}.values(), [1]),
    ],
)
def test_other_spellings_and_repeats(kind, wanted, rows):
    assert linear(labelled(KINDS[kind][0]))[wanted].mean == pytest.approx(MEANS[rows])


def test_a_refusal_shows_the_labels():
    result = linear(labelled(KINDS["nanoseconds"][0]))
    for wanted in ("a[2020-01-03]", "a[2020-01-01T10]"):
        with pytest.raises(zv.InputError, match=r"elements of a .* are a\[2020-01-01\], "):
            result[wanted]
    with pytest.raises(zv.InputError, match="no order"):
        labelled({"p", "q", "r"})


def test_keys_serve_as_names():
    names = dict.fromkeys("pqr").keys()
    result = linear(zv.Draws(*normal_draws((4, 100, 3)), names=names), names)
    assert result.labels == result.transform(np.exp, names).labels == tuple(names)
