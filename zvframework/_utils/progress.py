"""Progress bars, which appear only when long work keeps a person waiting."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from threading import Event, Thread
from typing import Any, TypeAlias

Advance: TypeAlias = Callable[[int], object]

_DELAY = 2.0  # seconds, so that quick work prints nothing
_TICK = 0.5  # seconds between two readings of the clock beside a stage
_STAGES = "{desc}stage {n}/{total} [{elapsed}]"
_OPEN: ContextVar[Any] = ContextVar("open bar", default=None)
_SHARED_UNIT = "draw"


@contextmanager
def progress_bar(steps: int, show: bool | None, unit: str = "step") -> Iterator[Advance]:
    """Yield a function that takes the number of steps done since it was last called.

    Unless `show` says, there is a bar only in an interactive session, and not within another.
    """
    if not (_is_interactive() and _OPEN.get() is None if show is None else show):
        yield lambda done: None
        return
    from tqdm import tqdm

    with tqdm(total=steps, unit=unit, delay=0 if show else _DELAY, leave=False) as bar:
        # A generator may close its bar from another context, where a token would not be valid.
        outer = _OPEN.get()
        _OPEN.set(bar)
        try:
            yield bar.update
        finally:
            _OPEN.set(outer)


@contextmanager
def reading(draws: int = 0) -> Iterator[Advance]:
    """Show the progress of a pass over some `draws`. All passes of one estimate share a bar."""
    bar = _OPEN.get()
    if bar is not None and not bar.disable and bar.unit == _SHARED_UNIT:
        bar.total += draws
        yield bar.update
    else:
        with progress_bar(draws, None, _SHARED_UNIT) as advance:
            yield advance


@contextmanager
def stages(count: int) -> Iterator[Callable[[str], None]]:
    """Yield a function that names each of `count` stages as it begins.

    A stage may be one long step, so a thread keeps the clock beside its name running.
    """
    outer = _OPEN.get()
    with progress_bar(count, None, "stage"):
        if (bar := _OPEN.get()) is outer or bar.disable:
            yield lambda name: None
            return
        bar.bar_format, bar.miniters, bar.dynamic_miniters, over = _STAGES, 0, False, Event()

        def begin(name: str) -> None:
            bar.desc = f"{name}, "
            bar.update()

        def keep_time() -> None:
            while not over.wait(_TICK):
                bar.update(0)

        (clock := Thread(target=keep_time, daemon=True)).start()
        try:
            yield begin
        finally:
            over.set()
            clock.join()


def _is_interactive() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
