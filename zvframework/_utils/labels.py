"""The labels along one axis: as values that a file can hold, and as text."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from datetime import date, time
from typing import Any

import numpy as np

_SPANS = {"days": "D", "hours": "h", "minutes": "m", "seconds": "s"}
_SPANS |= {"milliseconds": "ms", "microseconds": "us", "nanoseconds": "ns"}
_CLOCK_UNITS = ("D", "m", "s", "ms", "us", "ns")  # a time such as 2020-01-02T06 is hard to read
_CLOCK = re.compile(r"(?<=\d{4}-\d\d-\d\d)[T ](?:00:00:00[+-]\d\d:\d\d|(\d\d[\d:.]*))")
_SPAN = re.compile(rf"\b(\d{{1,19}}) ({'|'.join(_SPANS)})\b")
_COUNT = re.compile(r" #\d+(?=[,\]])")


def plain_labels(labels: Iterable[Any]) -> tuple[Any, ...]:
    """Keep numbers and dates, and write the rest as text. Labels that say nothing are positions."""
    given = list(labels)
    if given and all(isinstance(label, np.timedelta64) for label in given):
        given = list(_coarsest(given, _SPANS.values()))
    found = tuple(map(_plain, given))
    alike = len(found) > 1 and len(set(map(str, found))) == 1
    return tuple(range(len(found))) if alike or len(set(label_texts(found))) < len(found) else found


def label_texts(labels: Sequence[Any]) -> list[str]:
    """Write dates without a needless time of day, and number repeats as ``2 #1`` and ``2 #2``."""
    if labels and all(isinstance(label, np.datetime64) for label in labels):
        labels = list(_coarsest(labels, _CLOCK_UNITS))
    texts = list(map(str, labels))
    total, seen = Counter(texts), Counter[str]()
    for i, text in enumerate(texts):
        if total[text] > 1:
            seen[text] += 1
            texts[i] = f"{text} #{seen[text]}"
    return texts


def without_count(label: str) -> str:
    """Return what the labels of repeats share: ``a[2]`` for ``a[2 #1]``."""
    return _COUNT.sub("", label)


def spelling(label: str) -> str:
    """Return a form that ignores spaces, the punctuation of tuples and the units of times."""

    def nanoseconds(span: re.Match[str]) -> str:
        unit: Any = _SPANS[span[2]]
        return f"{int(span[1]) * int(np.timedelta64(1, unit) // np.timedelta64(1, 'ns'))}ns"

    label = _CLOCK.sub(lambda clock: f"T{clock[1] or ''}".rstrip("T0:."), label)
    return re.sub(r"""[ ()'"]""", "", _SPAN.sub(nanoseconds, label))


def _plain(label: Any) -> Any:
    if isinstance(label, np.datetime64):
        return label
    if isinstance(label, date):
        return _date(label)
    if isinstance(label, tuple | list) or (isinstance(label, np.ndarray) and label.ndim):
        parts = [_plain(part) for part in label]
        return str(tuple(label_texts([p])[0] if isinstance(p, np.datetime64) else p for p in parts))
    if isinstance(label, bool | np.bool_):
        return bool(label)
    if isinstance(label, int | np.integer) and not isinstance(label, np.timedelta64):
        return int(label)
    return float(str(label)) if isinstance(label, float | np.floating) else str(label)


def _date(label: Any) -> np.datetime64 | str:
    """Convert Python's and pandas' dates. NumPy has no zones, so a time in a zone stays text."""
    if getattr(label, "tzinfo", None) is not None:
        return np.datetime64(label.date()) if label.time() == time() else str(label)
    return label.to_datetime64() if hasattr(label, "to_datetime64") else np.datetime64(label)


def _coarsest(times: Sequence[Any], units: Iterable[str]) -> Any:
    """Return times in the first of the `units` that holds them all, unless theirs is coarser."""
    array = np.array(times)
    for unit in units:
        kind = np.dtype(f"{array.dtype.kind}8[{unit}]")
        if (
            np.can_cast(kind, array.dtype)
            and ((array.astype(kind) == array) | np.isnat(array)).all()
        ):
            return array.astype(kind)
    return array
