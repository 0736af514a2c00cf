"""Ordinary runs of Stan, whose unconstrained draws and gradients are computed again."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from attrs import frozen

from zvframework._utils.arrays import Array, even_slices
from zvframework._utils.cores import cores
from zvframework._utils.memory import explained_shortage
from zvframework._utils.names import element_names, stan_axes
from zvframework.draws.draws import Draws
from zvframework.errors import InputError, listed, warn
from zvframework.interop.density import RunTarget, mismatch
from zvframework.interop.files import FilePaths, find_files
from zvframework.interop.stan.cmdstan import BATCH
from zvframework.interop.stan.digits import digits_of, mended, rounded
from zvframework.interop.stan.files import (
    StanFile,
    columns_of,
    files_of,
    read_files,
    require_one_model,
    variables,
)
from zvframework.interop.stan.models import open_program
from zvframework.interop.stan.program import Program, StanError
from zvframework.interop.variables import draws_from_variables, stack_chains

# The true coordinates of a draw that was rounded onto a bound are lost. The errors grow with such
# outliers, so that k of them bias a mean by at most √k standard errors.
_MOST_ON_A_BOUND = 4
_SAME_RUN = "Pass the program that was sampled, and its data with the argument data."
_MORE_DIGITS = (
    "Sample again with sig_figs=12, or save diagnostic files, and read them with zv.read_stan."
)


@explained_shortage(blas=False)
def from_stan(fit: FilePaths | Any, model: Any, data: Any = None, *, bounds: Any = None) -> Draws:
    """Read an ordinary run of Stan's sampler, without its warm-up, and compute its gradients.

    The coordinates are the unconstrained parameters. The quantities are all variables of the
    sample files, in their shapes. Elements have Stan's names, which count from 1: ``A[2,1]``.

    Parameters
    ----------
    fit : CmdStanPy fit, or path, pattern or list of these
        One sample file for each chain, plain or gzipped.
    model : path, cmdstanpy.CmdStanModel or bridgestan.StanModel
        The path of a ``.stan`` file, or of what CmdStan or BridgeStan compiled from it. A
        ``.stan`` file is compiled unless its current executable lies beside it.
    data : dict, path or JSON text, optional
        By default those of a ``StanModel``, or else the file that the fit names.
    bounds : mapping of str to (lower, upper), or sequence of these pairs, optional
        Any limits that the model sets without declaring them, as by ``reject``.

    Returns
    -------
    Draws
        With the program's density as their target.

    Raises
    ------
    InputError
        If the program and the data do not give the fit's ``lp__``.
    """
    files = _sample_files(fit)
    kept, paths = [file.after(file.warmup) for file in files], [str(file.path) for file in files]
    table = stack_chains([file.values[rows] for file, rows in zip(files, kept, strict=True)], paths)
    statistics = {
        name: np.stack([file.statistics[name][file.warmup :][: table.shape[1]] for file in files])
        for name in ("lp__", "divergent__")
        if all(name in file.statistics for file in files)
    }
    stored, flat, columns = statistics["lp__"], table.reshape(-1, table.shape[2]), files[0].names
    digits = min(digits_of(chain[:10, :100]) for chain in table)
    best = flat[[stored.argmax()]]  # far from every bound, where the Jacobian vanishes
    try:
        program = open_program(model, data, files[0])
        parameters, free = program.names(columns, mended(columns, best, digits)[0])
    except StanError as error:
        raise InputError(f"The model does not run on this fit. {_SAME_RUN} Stan: {error}") from None
    column = {name: j for j, name in enumerate(columns)}
    if missing := [name for name in parameters if name not in column]:
        raise InputError(f"{paths[0]} lacks the parameters {listed(missing)}. {_SAME_RUN}")

    given = mended(parameters, flat[:, [column[name] for name in parameters]], digits)
    recovery = _Recovery(program, parameters, digits)
    found = recovery.of(given)
    log_density, (x, gradient) = found[:, 0], np.hsplit(found[:, 1:], 2)
    _refuse_unit_vectors(free, x)
    _check_density(log_density, stored, recovery.blur(given, log_density), digits, paths)

    quantities = variables(columns, table)
    position = x.reshape(*stored.shape, -1).transpose(2, 0, 1)
    return draws_from_variables(
        dict(zip(_coordinate_names(free, x, parameters, given), position, strict=True)),
        gradient.reshape(*stored.shape, -1),
        quantities,
        bounds=bounds,
        target=RunTarget(program.evaluate, len(free)),
        axes=stan_axes({name: values.shape[2:] for name, values in quantities.items()}),
        diverging=statistics["divergent__"] > 0 if "divergent__" in statistics else None,
    )


def _sample_files(fit: Any) -> list[StanFile]:
    files = read_files(find_files(files_of(fit)[0]))
    samples = [file for file in files if not file.diagnostic]
    if not samples:
        raise InputError(f"{files[0].path} is a diagnostic file. Pass each chain's sample file.")
    require_one_model(samples)
    return samples


@frozen(eq=False)
class _Recovery:
    """The way from rounded parameters to rows of log density, coordinates and gradient."""

    program: Program
    parameters: list[str]
    digits: int

    def of(self, draws: Array) -> Array:
        """Return a row for each draw, moving a few that lie on a bound just inside it."""
        rows, moved = [], 0
        for draw, row in zip(draws, self._attempts(draws, BATCH * cores()), strict=True):
            if isinstance(row, StanError):
                row, moved = self._inside(draw, draws.mean(axis=0), row), moved + 1
            if moved > _MOST_ON_A_BOUND:
                raise InputError(
                    f"Rounding to {self.digits} digits has put more than {_MOST_ON_A_BOUND} draws "
                    f"on a bound, where they cannot be unconstrained. {_MORE_DIGITS}"
                )
            rows.append(row)
        return np.array(rows)

    def blur(self, draws: Array, log_density: Array) -> float:
        """Return how far the log density moves if some draws lose one more digit.

        That is about ten times as far as the file's own rounding has moved it.
        """
        rows, fewer = np.arange(0, len(draws), -(-len(draws) // BATCH)), self.digits - 1
        coarse = self._attempts(mended(self.parameters, rounded(draws[rows], fewer), fewer), BATCH)
        values = np.array([np.nan if isinstance(row, StanError) else row[0] for row in coarse])
        valid = np.isfinite(values)
        return mismatch(values[valid], log_density[rows[valid]]) if valid.any() else np.inf

    def _attempts(self, draws: Array, size: int) -> Iterator[Array | StanError]:
        """Yield each draw's row or error. Stan refuses a whole batch, which is then halved."""
        for rows in even_slices(0, len(draws), size):
            batch = draws[rows]
            try:
                table = np.column_stack(self.program.unconstrain(self.parameters, batch))
                if not np.isfinite(table).all():
                    raise StanError("The log density or its gradient is not finite.")
            except StanError as error:
                yield from self._attempts(batch, -(-len(batch) // 2)) if len(batch) > 1 else [error]
            else:
                yield from table

    def _inside(self, draw: Array, centre: Array, error: StanError) -> Array:
        """Move towards the centre as little as will do, and by a hundredth of the way at most."""
        shares = 10.0 ** np.arange(1 - self.digits, -1)[:, None]
        moved = mended(self.parameters, draw + shares * (centre - draw), self.digits)
        row = next((r for r in self._attempts(moved, 1) if not isinstance(r, StanError)), None)
        if row is None:
            raise InputError(
                f"The model refuses a draw of this fit. {_SAME_RUN} If you did, {self.digits} "
                f"digits are too few. {_MORE_DIGITS} Stan: {error}"
            )
        return row


def _refuse_unit_vectors(free: list[str], x: Array) -> None:
    for name, columns in columns_of(free).items():
        vectors = (x[:, columns] ** 2).sum(axis=1)
        if np.allclose(vectors, max(np.round(vectors[0]), 1), rtol=1e-12, atol=0):
            raise InputError(
                f"{name} is a unit_vector. Stan samples its length too, which a sample file does "
                "not keep. Sample again with diagnostic files, and read them with zv.read_stan."
            )


def _check_density(
    recomputed: Array, stored: Array, blur: float, digits: int, paths: list[str]
) -> None:
    """Compare each chain with its lp__, up to a constant and the rounding of both sides."""
    allowed = blur + 10.0 ** (np.floor(np.log10(np.abs(stored).max() + 1)) + 1 - digits)
    for path, ours, theirs in zip(paths, recomputed.reshape(stored.shape), stored, strict=True):
        if (gap := mismatch(ours, theirs)) > allowed:
            raise InputError(
                f"The model's log density differs from lp__ in {path} by {gap:.2g}, where rounding "
                f"explains {allowed:.2g}. So this is another program, or other data. {_SAME_RUN}"
            )
    if allowed > recomputed.std():
        warn(
            f"The fit's {digits} digits are too few to tell whether this is the program "
            "and the data that were sampled. Make sure of it, or sample again with sig_figs=12."
        )


def _coordinate_names(free: list[str], x: Array, parameters: list[str], given: Array) -> list[str]:
    """Name a coordinate as the element that it equals, or else count it within its parameter.

    Stan permutes the labels of arrays among the coordinates, so elements are found by value.
    """
    names = list(free)
    places = variables(parameters, np.arange(len(parameters))[None, None])
    for name, columns in columns_of(free).items():
        place = places.get(name, np.empty((1, 1, 0), dtype=int))[0, 0]
        shapes = {name: place.shape}
        element = dict(zip(element_names(shapes, stan_axes(shapes)), place.flat, strict=True))
        by_values = {_fingerprint(given[:, j]): own for own, j in element.items()}
        found = [by_values.get(_fingerprint(x[:, j]), "") for j in columns]
        if not all(found) or len(set(found)) < len(element):
            shapes = {f"unconstrained({name})": (len(columns),) if place.shape else ()}
            found = list(element_names(shapes, stan_axes(shapes)))
        for j, own in zip(columns, found, strict=True):
            names[j] = own
    return names


def _fingerprint(column: Array) -> bytes:
    return column[:: max(1, len(column) // 8)].tobytes()
