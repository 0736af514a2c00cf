"""The loop that turns a tuned sampler's stretches into draws."""

import numpy as np
from attrs import evolve

from zvframework._utils.arrays import Array
from zvframework._utils.blocks import BLOCK_VALUES
from zvframework._utils.memory import require_memory
from zvframework._utils.progress import Advance
from zvframework.draws.draws import Draws, target_quantities
from zvframework.draws.run import Run, Trace
from zvframework.errors import warn
from zvframework.targets.base import Target

_FIELDS = ("x", "gradient", "log_weights")


def run_chains(
    run: Run,
    target: Target,
    steps: int,
    rng: np.random.Generator,
    report: Advance,
    previous: Draws | None = None,
) -> Draws:
    """Advance the chains from where `run` left them, and append to any `previous` draws."""
    sampler, done = run.sampler, 0 if previous is None else previous.length
    first, total = done, done + steps
    roomy = max(8, BLOCK_VALUES // run.state.x.size)
    columns: dict[str, Array] = {}
    try:
        while done < total:
            # Stretches grow, so that an interruption never loses more than half of the draws.
            count = steps if sampler.stretch is None else min(sampler.stretch, max(32, done), roomy)
            trace = sampler.advance(target, run.state, min(count, total - done), rng)
            stop = done + trace.x.shape[1]
            parts = _columns(trace)
            if stop - done == total:
                columns = parts
            else:
                columns = columns or _allocate(parts, total, previous)
                for name, part in parts.items():
                    columns[name][:, done:stop] = part
            evaluations = run.evaluations + trace.evaluations
            run, done = evolve(run, state=trace.state, evaluations=evaluations), stop
            report(trace.x.shape[1])
    except KeyboardInterrupt:
        if done == first:
            raise
        warn(
            f"Sampling was interrupted after {done:,} of {total:,} draws per chain, which are "
            f"returned. Continue with sampler.resume(draws, {total - done})."
        )
    return _as_draws(run, target, {name: a[:, :done] for name, a in columns.items()}, rng)


def _columns(trace: Trace) -> dict[str, Array]:
    arrays = {name: getattr(trace, name) for name in _FIELDS}
    arrays |= {f"record {name}": values for name, values in trace.records.items()}
    return {name: array for name, array in arrays.items() if array is not None}


def _allocate(parts: dict[str, Array], length: int, previous: Draws | None) -> dict[str, Array]:
    numbers = length * sum(part[:, 0].size for part in parts.values())
    require_memory(numbers, f"{length:,} draws per chain", "Take fewer, or use Sampler.stream.")
    columns = {name: np.empty((len(a), length, *a.shape[2:])) for name, a in parts.items()}
    if previous is not None:
        for name, column in columns.items():
            record = previous.records.get(name.removeprefix("record "))
            column[:, : previous.length] = getattr(previous, name) if name in _FIELDS else record
    return columns


def _as_draws(
    run: Run, target: Target, columns: dict[str, Array], rng: np.random.Generator
) -> Draws:
    x = columns["x"]
    records = {
        name.removeprefix("record "): a for name, a in columns.items() if name not in _FIELDS
    }
    run = evolve(
        run,
        acceptance=records["acceptance"].mean(axis=1) if "acceptance" in records else None,
        divergences=int(np.sum(records.get("diverging", records.get("divergent", 0)))),
        seed=int(rng.integers(2**62)),
    )
    return Draws(
        x,
        columns.get("gradient"),
        quantities=target_quantities(target, x),
        log_weights=columns.get("log_weights"),
        target=target,
        design=run.sampler.design(x.shape[1]),
        kernel=run.sampler.kernel(target),
        records=records,
        run=run,
    )
