"""The sample and diagnostic files of CmdStan and RStan."""

from __future__ import annotations

import re
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
from attrs import evolve, frozen

from zvframework._utils.arrays import Array
from zvframework.draws.draws import Draws
from zvframework.errors import InputError, warn
from zvframework.interop.delimited import Table
from zvframework.interop.files import FilePaths, find_files, read_lines
from zvframework.interop.variables import draws_from_variables, flatten, stack_chains

_SETTING = re.compile(r"#\s*(\w+)\s*=\s*(\w+)")
_INDEX = re.compile(r"\.(\d+)")
_STATISTICS = ("accept_stat__", "n_leapfrog__", "divergent__")  # beside lp__ and stepsize__
_SAVE_GRADIENTS = (
    "Stan writes gradients only to diagnostic files. Pass those too, or sample again with "
    "diagnostic_file= (CmdStan, RStan), save_diagnostics=True (CmdStanPy 2) or "
    "save_latent_dynamics (CmdStanPy 1, CmdStanR), and read them with zv.read_stan."
)


def read_stan(
    sample_files: FilePaths | Any, diagnostic_files: FilePaths | None = None, *, bounds: Any = None
) -> Draws:
    """Read a run of Stan's sampler, without its warm-up.

    The coordinates are the unconstrained parameters. The quantities are all variables of the
    sample files, in their shapes and indexed from 0, so that Stan's ``A.2.1`` is ``A[1,0]``.

    Parameters
    ----------
    sample_files : path, pattern or list of these, or a CmdStanPy fit
        One file for each chain, plain or gzipped. The diagnostic files may be among them.
    diagnostic_files : path, pattern or list of these, optional
        In any order: each is matched to its chain by its contents.
    bounds : mapping of str to (lower, upper), or sequence of these pairs, optional
        Any limits that the model sets without declaring them, as by ``reject``.

    Returns
    -------
    Draws
    """
    if hasattr(sample_files, "csv_file"):  # CmdStanPy's other methods, which `_StanFile` refuses
        sample_files = sample_files.csv_file
    elif is_fit(sample_files):
        fit: Any = sample_files
        run = fit if hasattr(fit, "csv_files") else fit.runset
        sample_files, saved = run.csv_files, getattr(run, "diagnostic_files", None) or ()
        diagnostic_files = diagnostic_files or list(filter(None, saved)) or None
    paths = find_files(sample_files)
    paths += [] if diagnostic_files is None else find_files(diagnostic_files)
    files = [_StanFile.read(path) for path in {path.resolve(): path for path in paths}.values()]
    samples = [file for file in files if not file.diagnostic]
    diagnostics = [file for file in files if file.diagnostic]
    if not diagnostics:
        edited = next((file for file in samples if _has_momenta(file.names)), None)
        if edited is not None:
            raise InputError(
                f"{edited.path} looks like a diagnostic file in which columns were moved or "
                "emptied. Pass it as Stan wrote it."
            )
        raise InputError(f"{samples[0].path} has no gradients. {_SAVE_GRADIENTS}")
    if not samples:
        raise InputError(
            f"{diagnostics[0].path} is a diagnostic file, which holds only unconstrained values. "
            "Pass the sample file of each chain too."
        )
    for group in (samples, diagnostics):
        _require_one_model(group)
    constrained, free, diverging = _aligned(samples, diagnostics)
    dim = free.shape[2] // 2
    position, gradient = (
        _unconstrained(diagnostics[0].names, block) for block in (free[..., :dim], free[..., dim:])
    )
    return draws_from_variables(
        position,
        -flatten(gradient),  # the g_ columns are the gradient of the potential energy
        _variables(samples[0].names, constrained),
        bounds=bounds,
        diverging=diverging,
    )


def is_fit(run: Any) -> bool:
    """Whether `run` is a fit of CmdStanPy, which knows its files."""
    return any(hasattr(run, name) for name in ("runset", "csv_files", "csv_file"))


def is_stan_file(path: Path, encoding: str | None = None) -> bool:
    """Whether a file starts as Stan's do. A table that was exported from a fit may do so too."""
    start = "".join(read_lines(path, encoding, most=2**16))
    return bool(re.search(r"^\W*(stan_version_major|lp__\W+accept_stat__)", start, re.MULTILINE))


def is_diagnostic_file(path: Path) -> bool:
    """Whether a file's header has the momenta and gradients of Stan's diagnostic files."""
    table = Table.find(path, read_lines(path, most=2**16), _is_header)
    return table is not None and _has_momenta(table.names)


def _has_momenta(names: list[str]) -> bool:
    """Whether some column has its p_ and g_ columns, wherever they stand."""
    known = set(names)
    return any({f"p_{name}", f"g_{name}"} <= known for name in known)


def _is_header(names: list[str]) -> bool:
    return "lp__" in map(str.lower, names)


@frozen(eq=False)
class _StanFile:
    """One file, warm-up included.

    Attributes
    ----------
    names : list of str
        The model's columns; in a diagnostic file, those of the positions.
    values : array, shape (rows, len(names)), or twice as wide with the gradients
    statistics : dict of str to array of shape (rows,)
        The sampler's columns, which are the same in both files of a chain.
    warmup : int
        The rows of warm-up at the top.
    """

    path: Path
    diagnostic: bool
    names: list[str]
    values: Array
    statistics: dict[str, Array]
    warmup: int

    @classmethod
    def read(cls, path: Path) -> _StanFile:
        lines = read_lines(path)
        table = Table.find(path, lines, _is_header)
        if table is None:
            problem = "has no header with the column lp__" if lines else "is empty"
            raise InputError(f"{path} {problem}. Pass the CSV files that Stan's sampler wrote.")
        own = {name.lower(): j for j, name in enumerate(table.names) if name.endswith("__")}
        if "stepsize__" not in own or _settings(table).get("method", "sample") != "sample":
            raise InputError(
                f"{path} does not come from Stan's Hamiltonian sampler. Optimisation, "
                "approximations and fixed_param give no posterior draws with gradients."
            )
        table = _complete_rows(table)
        numeric = table.numeric_columns()
        model = [j for j in numeric if table.names[j][-2:] not in ("", "__")]
        names, third = [table.names[j] for j in model], len(model) // 3
        # Blocks are told apart by position, since a parameter's own name may start with g_.
        expected = [prefix + name for prefix in ("", "p_", "g_") for name in names[:third]]
        diagnostic = third > 0 and [n.lower() for n in names] == [n.lower() for n in expected]
        if diagnostic:
            names, model = names[:third], model[:third] + model[2 * third :]
        kept = [name for name in _STATISTICS if name in own and own[name] in numeric]
        kept = ["lp__", "stepsize__", *kept]
        values = table.numbers([*(own[name] for name in kept), *model], finite=2)
        warmup = _warmup_rows(table, step_sizes=values[:, 1])
        statistics = dict(zip(kept, values.T, strict=False))
        return cls(path, diagnostic, names, values[:, len(kept) :], statistics, warmup)

    def __len__(self) -> int:
        return len(self.values)

    def same_transitions(self, other: _StanFile) -> bool:
        """Whether the sampler's columns agree, as far as both files go."""
        rows = min(len(self), len(other))
        return all(
            np.array_equal(self.statistics[name][:rows], other.statistics[name][:rows], True)
            for name in self.statistics.keys() & other.statistics.keys()
        )

    def repeats(self, other: _StanFile) -> bool:
        """Whether two files of one kind hold the same chain.

        Rounding can make lp__ constant, so the draws decide too. Only the leading columns, which
        are parameters, must agree: generated quantities may have been drawn again.
        """
        rows = min(len(self), len(other))
        if not self.same_transitions(other):
            return False
        ours, theirs = self.values[:rows], other.values[:rows]
        varying = np.flatnonzero((ours != ours[0]).any(axis=0))[:1]
        return np.array_equal(ours[:, varying], theirs[:, varying], equal_nan=True)

    def kinship(self, diagnostic: _StanFile) -> float:
        """Measure how well the parameters rise and fall in step with a diagnostic file's."""
        rows, column = min(len(self), len(diagnostic)), {n: j for j, n in enumerate(self.names)}
        shared = [j for j, name in enumerate(diagnostic.names) if name in column]
        ours = self.values[:rows, [column[diagnostic.names[j]] for j in shared]]
        moves = np.diff(ours, axis=0) * np.diff(diagnostic.values[:rows, shared], axis=0)
        return float(np.abs(np.nansum(np.sign(moves), axis=0)).sum() / rows)


def _settings(table: Table) -> dict[str, str]:
    """Return the configuration, which CmdStan writes as ``a = 1`` and RStan as ``a=1``."""
    found = (_SETTING.search(line) for rows, line in table.comments if not rows)
    return {match[1]: match[2] for match in found if match}


def _complete_rows(table: Table) -> Table:
    """Drop a last row that Stan had not finished writing: even its last number may be cut."""
    if table.rows and not table.rows[-1].endswith("\n"):
        warn(
            f"{table.path} stops within line {table.line_numbers[-1]}, which is left out. The "
            "run was interrupted, or is still going."
        )
        table = evolve(table, rows=table.rows[:-1], line_numbers=table.line_numbers[:-1])
    if not table.rows:
        raise InputError(f"{table.path} has no draws. Leave this chain out, or sample again.")
    return table


def _warmup_rows(table: Table, step_sizes: Array) -> int:
    for rows, line in table.comments:
        if "Adaptation terminated" in line:
            return rows
    settings = _settings(table)
    if "save_warmup" in settings:
        warmup = settings.get("num_warmup", settings.get("warmup", ""))
        thin = settings.get("thin", "1")
        if settings["save_warmup"].lower() in ("0", "false"):
            return 0
        if warmup.isdigit() and thin.isdigit():
            return -(-int(warmup) // max(int(thin), 1))
    # With the comments stripped, warm-up shows as the rows before the step size settles.
    settled = 1 + max(np.flatnonzero(step_sizes != step_sizes[-1]), default=-1)
    return int(settled) if settled < len(step_sizes) - 1 else 0


def _require_one_model(files: list[_StanFile]) -> None:
    for i, file in enumerate(files):
        if file.names != files[0].names:
            raise InputError(
                f"{file.path} has other columns than {files[0].path}. Pass the files of one run."
            )
        twin = next(filter(file.repeats, files[:i]), None)
        if twin is not None:
            raise InputError(
                f"{file.path} repeats the chain in {twin.path}, which would make the errors too "
                "small. Leave one out, and give each chain its own id or seed."
            )


def _partners(samples: list[_StanFile], diagnostics: list[_StanFile]) -> list[_StanFile]:
    """Return the diagnostic file of each sample file."""
    options = {file: list(filter(file.same_transitions, diagnostics)) for file in samples}
    partners = {
        file: max(found, key=file.kinship) if len(found) > 1 else found[0]
        for file, found in options.items()
        if found
    }
    taken = list(partners.values())
    alone = [file for file in samples if file not in partners or taken.count(partners[file]) > 1]
    alone += [file for file in diagnostics if file not in taken]
    if alone:
        raise InputError(
            f"No {'sample' if alone[0].diagnostic else 'diagnostic'} file has the lp__ column of "
            f"{alone[0].path}, so they are of other chains or runs. Pass both files of each chain."
        )
    return taken


def _aligned(
    samples: list[_StanFile], diagnostics: list[_StanFile]
) -> tuple[Array, Array, Array | None]:
    """Return the retained rows of both kinds of file, (chain, draw, columns), and divergent__."""
    constrained, free, diverging, labels = [], [], [], []
    for file, partner in zip(samples, _partners(samples, diagnostics), strict=True):
        shorter = min(file, partner, key=len)
        if len(shorter) <= file.warmup:
            raise InputError(
                f"{shorter.path} ends during warm-up. Leave this chain out, or sample again."
            )
        if len(file) != len(partner):
            warn(
                f"{file.path} has {len(file):,} rows and {partner.path} {len(partner):,}. "
                "Only the rows that are in both are used."
            )
        rows = slice(file.warmup, len(shorter))
        constrained.append(file.values[rows])
        free.append(partner.values[rows])
        flags = (partner.statistics | file.statistics).get("divergent__")
        diverging += [] if flags is None else [flags[rows] > 0]
        labels.append(str(shorter.path))
    values = stack_chains(constrained, labels)

    def stacked(chains: list[Array]) -> Array:
        return np.stack([chain[: values.shape[1]] for chain in chains])

    return values, stacked(free), stacked(diverging) if len(diverging) == len(free) else None


def _columns_of(names: list[str]) -> dict[str, list[int]]:
    """Group the columns by variable. Each member of a tuple or a complex number is one."""
    columns = defaultdict(list)
    for j, name in enumerate(names):
        columns[_INDEX.sub("", name)].append(j)
    return columns


def _unconstrained(names: list[str], values: Array) -> dict[str, Array]:
    """Return each parameter as a flat vector, since Stan permutes the labels of arrays here."""
    return {
        name: values[..., columns[0]] if names[columns[0]] == name else values.take(columns, 2)
        for name, columns in _columns_of(names).items()
    }


def _variables(names: list[str], values: Array) -> dict[str, Array]:
    """Return each variable in its shape. Stan's first index runs fastest."""
    variables = {}
    for name, columns in _columns_of(names).items():
        position = {tuple(int(i) - 1 for i in _INDEX.findall(names[j])): j for j in columns}
        shape = tuple(i + 1 for i in max(position))
        if len(columns) == np.prod(shape) and position.keys() == set(np.ndindex(shape)):
            ordered = [position[index] for index in np.ndindex(shape)]
            variables[name] = values.take(ordered, 2).reshape(*values.shape[:2], *shape)
        else:  # some columns were deleted
            variables |= {names[j]: values[..., j] for j in columns}
    return variables
