"""What keeps the shortcuts of a built-in class from ignoring the methods of a user's subclass.

`Polynomial.gradient` never calls `Polynomial.value`, so it is wrong for a subclass with another
`value`. Each base class lists such pairs in `_SHORTCUTS`, and has a slow default for the shortcut
which does call the method. No subclass is ever altered: the parent's shortcut steps aside.
"""

from collections.abc import Iterable
from functools import lru_cache
from typing import Any, TypeVar

from attrs import frozen

_Class = TypeVar("_Class", bound=type)


def defers_to_overrides(kind: _Class) -> _Class:
    """Let each shortcut of a class give way to the default, in a subclass that makes it stale."""
    base = _base_of(kind)
    for name in base._SHORTCUTS.keys() & vars(kind).keys():
        setattr(kind, name, _Shortcut(name, vars(kind)[name], vars(base)[name]))
    return kind


def ignores_override(kind: type, shortcut: str, methods: Iterable[str]) -> bool:
    """Whether `kind` inherits our `shortcut`, although a user has overridden one of `methods`."""
    for owner in kind.__mro__:
        if shortcut in vars(owner):
            later = kind.__mro__[: kind.__mro__.index(owner)]
            written = {name for each in later if not _is_ours(each) for name in vars(each)}
            return _is_ours(owner) and not written.isdisjoint(methods)
    return False


@lru_cache(maxsize=1024)
def is_stale(kind: type, shortcut: str, methods: tuple[str, ...] | None = None) -> bool:
    """Like `ignores_override`, but also where `kind` would reach the shortcut through `super`.

    By default the `methods` are those that the base class lists for the shortcut.
    """
    methods = methods or _base_of(kind)._SHORTCUTS[shortcut]
    return any(ignores_override(each, shortcut, methods) for each in kind.__mro__)


@frozen
class _Shortcut:
    """A method, property or constant that is looked up as `own`, or if stale as `default`."""

    name: str
    own: Any
    default: Any

    def __get__(self, instance: object, kind: Any) -> Any:
        member = self.default if is_stale(kind, self.name) else self.own
        return member.__get__(instance, kind) if hasattr(member, "__get__") else member


def _base_of(kind: type) -> Any:
    return next(owner for owner in kind.__mro__ if "_SHORTCUTS" in vars(owner))


def _is_ours(kind: type) -> bool:
    return kind.__module__.partition(".")[0] == "zvframework"
