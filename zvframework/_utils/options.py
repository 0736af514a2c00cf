"""What all kinds of part share: their options, their adapted state and their overrides."""

from typing import Any, TypeVar

from attrs import fields

from zvframework.errors import InputError

_Part = TypeVar("_Part")
_Learned = TypeVar("_Learned")


def changed_options(part: Any) -> str:
    """Return ``Name(option=value, ...)`` for the public options that differ from their defaults."""
    options = [
        f"{option.name}={getattr(part, option.name)!r}"
        for option in fields(type(part))
        if not option.name.startswith("_") and getattr(part, option.name) != option.default
    ]
    return f"{type(part).__name__}({', '.join(options)})"


def with_state(part: _Part, **state: object) -> _Part:
    """Return a copy of a frozen attrs object with some fields changed.

    Unlike `attrs.evolve` it calls no constructor. So it sets what `adapt` learned, which is no
    argument of the constructor, and it keeps a subclass that has a constructor of its own.
    """
    kind: Any = type(part)
    copy: _Part = object.__new__(kind)
    known = {option.name: getattr(part, option.name) for option in fields(kind)}
    for name, value in {**getattr(part, "__dict__", {}), **known, **state}.items():
        object.__setattr__(copy, name, value)
    return copy


def require_adapted(part: object, learned: _Learned | None) -> _Learned:
    """Return what a `part` has `learned` in `adapt`, or say that it has not been adapted."""
    if learned is None:
        raise not_adapted(part)
    return learned


def not_adapted(part: object) -> InputError:
    """Return the error for a `part` that is used before its `adapt` has run."""
    return InputError(
        f"{part} is learned from draws. Use it in a zv.Estimator, or call its "
        "adapt(zv.Block(draws)) first."
    )


def overrides(instance: object, base: type, *methods: str) -> bool:
    """Whether `instance` replaces any of these methods of `base`, in its class or by assignment."""
    assigned = getattr(instance, "__dict__", {})
    return any(
        callable(assigned.get(name)) or getattr(type(instance), name) is not getattr(base, name)
        for name in methods
    )
