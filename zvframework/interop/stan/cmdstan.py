"""A CmdStan executable, run for its transforms and its density.

Its ``log_prob`` method gives gradients, but no method turns draws into unconstrained ones. A chain
that starts at a draw and takes one step of negligible length stays there, however, and writes the
unconstrained point and its gradient to its diagnostic file. So each draw is made such a chain.
"""

from __future__ import annotations

import json
import os
import re
import shutil
import subprocess
import tempfile
import weakref
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from attrs import frozen

from zvframework._utils.arrays import Array, even_slices
from zvframework._utils.cores import cores
from zvframework.errors import InputError
from zvframework.interop.stan.files import variable_of, variables
from zvframework.interop.stan.program import StanError

BATCH = 80  # CmdStan opens three files for each draw, and macOS allows a process 256
# Earlier releases mix up the files of several chains, or lose the output of log_prob on an error.
_OLDEST = (2, 35)
_READS_ROWS = (2, 39)  # earlier releases fill the rows of log_prob's matrix from its columns
_COLUMN = re.compile(r"[a-z]\w*([.:]\d+)*(\.real|\.imag)?", re.IGNORECASE)
_STAND_STILL = (
    "sample num_warmup=0 num_samples=1 adapt engaged=0 "
    "algorithm=hmc metric=unit_e stepsize=1e-300 engine=nuts max_depth=1"
)


@frozen(eq=False)
class CmdStan:
    """A `Program` that holds a copy of the executable, which compiling again cannot change."""

    executable: Path
    version: tuple[int, ...]
    data: Path
    seed: int

    @classmethod
    def open(cls, executable: Path, data: str, seed: int) -> CmdStan:
        """Pair an executable with the text of a data file, in JSON or in R's dump format."""
        version = _version(executable)
        if not version:
            raise InputError(
                f"{executable} does not run as a CmdStan executable on this machine. Pass the "
                ".stan file, a CmdStanModel, or what CmdStan or BridgeStan compiled from it."
            )
        if version < _OLDEST:
            raise InputError(
                f"{executable} was compiled by CmdStan {version[0]}.{version[1]}. Compile it with "
                f"{_OLDEST[0]}.{_OLDEST[1]} or later, or with BridgeStan. The fit can stay."
            )
        folder = Path(tempfile.mkdtemp(prefix="zvframework-"))
        copy = Path(shutil.copy(executable, folder))
        file = folder / ("stan-data.json" if data.lstrip().startswith("{") else "stan-data.R")
        file.write_text(data, "utf-8", "surrogateescape")
        # A copy fails if it needs libraries beside it, or if temporary files may not be run.
        program = cls(copy if _version(copy) else executable, version, file, seed)
        weakref.finalize(program, shutil.rmtree, folder, ignore_errors=True)
        return program

    def names(self, columns: list[str], draw: Array) -> tuple[list[str], list[str]]:
        # Stan passes over what is no parameter, but could not parse what a user added or cut up.
        whole = variables(columns, draw[None, None])
        usable = [
            j for j, n in enumerate(columns) if _COLUMN.fullmatch(n) and variable_of(n) in whole
        ]
        with tempfile.TemporaryDirectory() as folder:
            self._stand_still(Path(folder), [columns[j] for j in usable], draw[None, usable])
            written, free = (
                [name for name in _lines(Path(folder, file))[0].split(",") if name[-2:] != "__"]
                for file in ("output.csv", "diagnostic.csv")
            )
        free = free[: len(free) // 3]
        parameters = set(map(variable_of, free))
        # Parameters come first. One without freedom, as a simplex of size 1, has no coordinate.
        last = max((j for j, n in enumerate(written) if variable_of(n) in parameters), default=-1)
        return written[: last + 1], free

    def unconstrain(self, columns: list[str], draws: Array) -> tuple[Array, Array, Array]:
        def run(rows: slice) -> list[list[str]]:
            with tempfile.TemporaryDirectory() as folder:
                return list(map(_lines, self._stand_still(Path(folder), columns, draws[rows])))

        with ThreadPoolExecutor(cores()) as pool:
            parts = pool.map(run, even_slices(0, len(draws), BATCH))
            files = [lines for part in parts for lines in part]
        table = np.loadtxt([lines[1] for lines in files], delimiter=",", ndmin=2)
        own = sum(name.endswith("__") for name in files[0][0].split(","))
        position, _, of_potential = np.split(table[:, own:], 3, axis=1)
        return table[:, 0], position, -of_potential

    def evaluate(self, points: Array) -> tuple[Array, Array]:
        table = np.full((len(points), 1 + points.shape[1]), np.nan)
        table[:, 0] = -np.inf
        start, size = 0, len(points)
        while start < len(points):
            batch = points[start : start + size]
            rows = self._log_prob(batch)
            if rows:
                table[start : start + len(rows)] = np.loadtxt(rows, delimiter=",", ndmin=2)
            # Stan stops at a point that it rejects. Where one is, more are: write fewer next time.
            start, size = start + min(len(rows) + 1, len(batch)), 2 * len(rows) + 2
        return table[:, 0], table[:, 1:]

    def _log_prob(self, points: Array) -> list[str]:
        """Return a line of output for each point, down to the first that is rejected."""
        if self.version < _READS_ROWS:
            points = points.reshape(points.shape[::-1]).T
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "points.json").write_text(json.dumps({"params_r": points.tolist()}))
            done = self._run(Path(folder), "log_prob jacobian=1 unconstrained_params=points.json")
            if done.returncode and "Error during log_prob calculation" not in done.stderr:
                raise _failure(done)
            return _lines(Path(folder, "output.csv"))[1:]

    def _stand_still(self, folder: Path, columns: list[str], draws: Array) -> list[Path]:
        """Run a chain for each draw, and return their diagnostic files."""
        template = _template(columns)
        suffixes = [""] if len(draws) == 1 else [f"_{i + 1}" for i in range(len(draws))]
        for suffix, draw in zip(suffixes, draws, strict=True):
            values = json.dumps(draw.tolist())[1:-1].split(", ")
            (folder / f"init{suffix}.json").write_text(template.format(*values), "utf-8")
        method = f"{_STAND_STILL} num_chains={len(draws)} init=init.json"
        done = self._run(folder, method, "diagnostic_file=diagnostic.csv")
        if done.returncode:
            raise _failure(done)
        return [folder / f"diagnostic{suffix}.csv" for suffix in suffixes]

    def _run(self, folder: Path, method: str, *output: str) -> subprocess.CompletedProcess[str]:
        arguments = [*method.split(), "data", f"file={self.data}", "random", f"seed={self.seed}"]
        arguments += ["output", "file=output.csv", "sig_figs=17", "refresh=0", *output]
        return _call(self.executable, arguments, folder)


def _call(
    executable: Path, arguments: list[str], folder: Path | None = None
) -> subprocess.CompletedProcess[str]:
    return subprocess.run(
        [executable, *arguments],
        cwd=folder,
        env=os.environ | {"STAN_NUM_THREADS": "1"},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        encoding="utf-8",
        errors="replace",
    )


def _version(executable: Path) -> tuple[int, ...]:
    """Return the major and minor version of Stan, or nothing if this is no CmdStan executable."""
    with suppress(OSError):
        info = _call(executable, ["info"]).stdout
        return tuple(map(int, re.findall(r"stan_version_m(?:ajor|inor) = (\d+)", info)))
    return ()


def _failure(done: subprocess.CompletedProcess[str]) -> StanError:
    """Quote the reason for rejecting a start, which goes to standard output, or else the error."""
    reasons = re.findall(r"Rejecting initial value:\n(?:.*the initial value\.\n)?(.+)", done.stdout)
    text = reasons[-1] if reasons else done.stderr
    return StanError(" ".join(text.split()) or f"It stopped with status {done.returncode}.")


def _lines(path: Path) -> list[str]:
    """Return the header and the rows of a file that Stan has just written."""
    return [line for line in path.read_text("utf-8", "replace").splitlines() if line[:1] not in "#"]


def _template(columns: list[str]) -> str:
    """Return Stan's JSON for one draw, as a format string that takes the columns' values."""
    tree: dict[Any, Any] = {}
    for j, column in enumerate(columns):
        name, *steps = re.split(r"(?=[.:])", column.replace(".real", ".1").replace(".imag", ".2"))
        # A step ".2" is a position in a list, and ":2" the member "2" of a tuple.
        keys = [name, *(int(step[1:]) if step[0] == "." else step[1:] for step in steps)]
        node = tree
        for key in keys[:-1]:
            node = node.setdefault(key, {})
        node[keys[-1]] = j

    def written(node: Any) -> str:
        if isinstance(node, int):
            return f"{{{node}}}"
        if node and all(isinstance(key, int) for key in node):
            return f"[{','.join(written(node[key]) for key in sorted(node))}]"
        return "{{" + ",".join(f'"{key}":{written(value)}' for key, value in node.items()) + "}}"

    return written(tree)
