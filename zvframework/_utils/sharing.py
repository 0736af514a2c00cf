"""Work that the several estimates of one call would otherwise repeat."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

from attrs import Factory, define

_MOST_VALUES = 2**24  # that are kept: 128 MB, enough for 4,000 controls on 4,000 draws

_Value = TypeVar("_Value")


@define
class _Store:
    room: int
    found: dict[Hashable, Any] = Factory(dict)


_STORE: ContextVar[_Store | None] = ContextVar("shared work", default=None)


@contextmanager
def sharing() -> Iterator[None]:
    """Let `shared` remember what it computes, until the block ends."""
    token = _STORE.set(_Store(_MOST_VALUES))
    try:
        yield
    finally:
        _STORE.reset(token)


def shared(key: Hashable, compute: Callable[[], _Value], values: int = 0) -> _Value:
    """Return ``compute()``. Within `sharing` it is kept, while there is room for its `values`."""
    if (store := _STORE.get()) is None:
        return compute()
    if key in store.found:
        known: _Value = store.found[key]
        return known
    found = compute()
    if values <= store.room:
        store.found[key], store.room = found, store.room - values
    return found
