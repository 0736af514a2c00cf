"""The sample and diagnostic files of CmdStan and RStan."""

from __future__ import annotations

import re
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
from attrs import evolve, frozen

from zvframework._utils.arrays import Array
from zvframework.errors import InputError, warn
from zvframework.interop.delimited import TextTable
from zvframework.interop.files import FilePaths, read_lines

_SETTING = re.compile(r"#\s*(\w+)\s*=\s*(\w+)")
_DATA_FILE = re.compile(r"^#\s*data\s*\n#\s*file = (.*?)\s*(\(Default\))?$", re.MULTILINE)
_INDEX = re.compile(r"\.(\d+)")
_STATISTICS = ("accept_stat__", "n_leapfrog__", "divergent__")  # beside lp__ and stepsize__


def is_fit(run: Any) -> bool:
    """Whether `run` is a fit of CmdStanPy, which knows its files."""
    return any(hasattr(run, name) for name in ("runset", "csv_files", "csv_file"))


def files_of(run: Any) -> tuple[FilePaths, FilePaths | None]:
    """Return the sample files and any diagnostic files of a fit. Paths stand for themselves."""
    if hasattr(run, "csv_file"):  # CmdStanPy's other methods, which `StanFile` refuses
        return run.csv_file, None
    if not is_fit(run):
        return run, None
    run = run if hasattr(run, "csv_files") else run.runset
    return run.csv_files, list(filter(None, getattr(run, "diagnostic_files", None) or ())) or None


def read_files(paths: list[Path]) -> list[StanFile]:
    """Read each file once, however often it is named."""
    return [StanFile.read(path) for path in {path.resolve(): path for path in paths}.values()]


def is_stan_file(path: Path, encoding: str | None = None) -> bool:
    """Whether a file starts as Stan's do. A table that was exported from a fit may do so too."""
    start = "".join(read_lines(path, encoding, most=2**16))
    return bool(re.search(r"^\W*(stan_version_major|lp__\W+accept_stat__)", start, re.MULTILINE))


def is_diagnostic_file(path: Path) -> bool:
    """Whether a file's header has the momenta and gradients of Stan's diagnostic files."""
    table = TextTable.find(path, read_lines(path, most=2**16), _is_header)
    return table is not None and has_momenta(table.names)


def has_momenta(names: list[str]) -> bool:
    """Whether some column has its p_ and g_ columns, wherever they stand."""
    known = set(names)
    return any({f"p_{name}", f"g_{name}"} <= known for name in known)


def _is_header(names: list[str]) -> bool:
    return "lp__" in map(str.lower, names)


@frozen(eq=False)
class StanFile:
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
    seed : int
        That of the run, or 0 if it is not recorded.
    data_file : str
        As it was given to CmdStan, or empty.
    """

    path: Path
    diagnostic: bool
    names: list[str]
    values: Array
    statistics: dict[str, Array]
    warmup: int
    seed: int
    data_file: str

    @classmethod
    def read(cls, path: Path) -> StanFile:
        lines = read_lines(path)
        table = TextTable.find(path, lines, _is_header)
        if table is None:
            problem = "has no header with the column lp__" if lines else "is empty"
            raise InputError(f"{path} {problem}. Pass the CSV files that Stan's sampler wrote.")
        own = {name.lower(): j for j, name in enumerate(table.names) if name.endswith("__")}
        settings = _settings(table)
        if "stepsize__" not in own or settings.get("method", "sample") != "sample":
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
        seed = settings.get("seed", "")
        data = _DATA_FILE.search("".join(line for _, line in table.comments))
        origin = int(seed) if seed.isdecimal() else 0, data[1] if data else ""
        return cls(path, diagnostic, names, values[:, len(kept) :], statistics, warmup, *origin)

    def __len__(self) -> int:
        return len(self.values)

    def after(self, warmup: int) -> slice:
        """Return the rows below so many of warm-up."""
        if len(self) <= warmup:
            raise InputError(
                f"{self.path} ends during warm-up. Leave this chain out, or sample again."
            )
        return slice(warmup, len(self))

    def same_transitions(self, other: StanFile) -> bool:
        """Whether the sampler's columns agree, as far as both files go."""
        rows = min(len(self), len(other))
        return all(
            np.array_equal(self.statistics[name][:rows], other.statistics[name][:rows], True)
            for name in self.statistics.keys() & other.statistics.keys()
        )

    def repeats(self, other: StanFile) -> bool:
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


def _settings(table: TextTable) -> dict[str, str]:
    """Return the configuration, which CmdStan writes as ``a = 1`` and RStan as ``a=1``."""
    found = (_SETTING.search(line) for rows, line in table.comments if not rows)
    return {match[1]: match[2] for match in found if match}


def _complete_rows(table: TextTable) -> TextTable:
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


def _warmup_rows(table: TextTable, step_sizes: Array) -> int:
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


def require_one_model(files: list[StanFile]) -> None:
    """Refuse files with different columns, and a chain that is given twice."""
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


def variable_of(column: str) -> str:
    """Drop the indices. Each member of a tuple or a complex number is a variable."""
    return _INDEX.sub("", column)


def columns_of(names: list[str]) -> dict[str, list[int]]:
    """Group the columns by variable."""
    columns = defaultdict(list)
    for j, name in enumerate(names):
        columns[variable_of(name)].append(j)
    return columns


def variables(names: list[str], values: Array) -> dict[str, Array]:
    """Return each variable in its shape. Stan's first index runs fastest."""
    variables = {}
    for name, columns in columns_of(names).items():
        position = {tuple(int(i) - 1 for i in _INDEX.findall(names[j])): j for j in columns}
        shape = tuple(i + 1 for i in max(position))
        if len(columns) == np.prod(shape) and position.keys() == set(np.ndindex(shape)):
            ordered = [position[index] for index in np.ndindex(shape)]
            variables[name] = values.take(ordered, 2).reshape(*values.shape[:2], *shape)
        else:  # some columns were deleted
            variables |= {names[j]: values[..., j] for j in columns}
    return variables
