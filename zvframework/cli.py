"""The ``zvframework`` command."""

import argparse
import csv
import io
import json
import os
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
from attrs import evolve, frozen

import zvframework
from zvframework import demo
from zvframework._utils.arrays import Array
from zvframework.draws.archive import is_archive
from zvframework.draws.draws import Draws
from zvframework.errors import InputError, ZVError, diverted_warnings
from zvframework.estimators.automatic import estimate
from zvframework.estimators.result import statistics
from zvframework.interop.bounds import with_bounds
from zvframework.interop.files import find_files
from zvframework.interop.stan import from_stan, is_diagnostic_file, is_stan_file, read_stan
from zvframework.interop.table import is_table, read_csv
from zvframework.marginals.summaries import summary

# The library's messages name its Python arguments.
_OPTIONS = {
    "check=False": "--no-check",
    "bounds=[(lower, upper), ...] on the draws or on the target": "--bounds NAME=LOWER:UPPER",
    "bounds=": "--bounds",
    "the option gradient": "--gradient NAME=COLUMN",
    "the option encoding": "--encoding",
    "zv.from_stan(fit, model, data)": "--model PROGRAM --data FILE",
    "the argument data": "--data",
    ", and read them with zv.read_stan": ", and leave out --model",
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its status: 0, 1 for bad input, or 2 for bad usage."""
    parser = _parser()
    options = parser.parse_args(arguments)
    if getattr(options, "data", None) is not None and options.model is None:
        parser.error("--data needs --model")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # for a console without Unicode
    try:
        if options.command == "demo":
            demo.main()
        else:
            _analyse(options)
        sys.stdout.flush()
    except BrokenPipeError:  # the reader, such as head, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (ZVError, OSError, MemoryError) as error:
        _report("error", str(error) or "There is not enough memory. Use fewer draws.")
        return 1
    except KeyboardInterrupt:
        return 130
    return 0


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        _report("error", f"{message}. See {self.prog} --help.")
        raise SystemExit(2)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="zvframework", description="Smaller errors from the draws you have.")
    parser.add_argument("--version", action="version", version=zvframework.__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("demo", help="estimate the posterior means of the Swiss banknote models")
    sources = "from Stan's files, a table of draws and gradients, or a saved run"
    text = f"estimate means {sources}"
    means = commands.add_parser("estimate", help=text, description=text)
    _add_shared_options(means)
    means.add_argument(
        "--level",
        type=_level,
        default=0.95,
        help="of the Monte Carlo intervals in CSV and JSON; default: 0.95",
    )
    text = f"estimate means, standard deviations and quantiles {sources}"
    table = commands.add_parser("summary", help=text, description=text)
    _add_shared_options(table)
    table.add_argument(
        "--quantiles",
        type=lambda text: [_level(part) for part in text.split(",")],
        default=[0.05, 0.5, 0.95],
        metavar="Q,Q,...",
        help="their levels; default: 0.05,0.5,0.95",
    )
    return parser


def _add_shared_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("files", nargs="+", metavar="FILE", help="for Stan, one sample file for each chain")
    add(
        "--model",
        metavar="PROGRAM",
        help="the .stan file, or what was compiled from it; without it, pass diagnostic files too",
    )
    add("--data", metavar="FILE", help="of that program; default: the file that the run names")
    add(
        "-q",
        "--quantity",
        action="append",
        metavar="NAME",
        help="estimate only this variable, or an element such as w[0]; may be repeated",
    )
    add(
        "--bounds",
        action="append",
        type=_bounds,
        metavar="NAME=LOWER:UPPER",
        help="the support of a variable, such as tau=0: or p=0:1; may be repeated",
    )
    add("--no-check", action="store_true", help="skip the tests that the controls are valid")
    add("--format", choices=list(_FORMATS), default="table", help="default: table")
    add("--labels", action="store_true", help="in CSV and JSON, write a[north] in place of a[0]")
    add(
        "--gradient",
        action="append",
        type=_assignment,
        metavar="NAME=COLUMN",
        help="a coordinate of a table and its gradient, if that is not grad_NAME; may be repeated",
    )
    add("--encoding", help="of a table that is neither UTF-8 nor marked, such as cp1252")


def _assignment(text: str) -> tuple[str, str]:
    name, _, value = text.rpartition("=")
    if not name or not value:
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form NAME=VALUE")
    return name, value


def _bounds(text: str) -> tuple[str, tuple[float, float]]:
    name, _, value = text.rpartition("=")
    try:
        left, right = value.split(":")
        lower, upper = float(left or "-inf"), float(right or "inf")
    except ValueError:
        lower = upper = np.nan
    if not name or not lower < upper:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not NAME=LOWER:UPPER with LOWER below UPPER, as in tau=0: or p=0:1"
        )
    return name, (lower, upper)


def _level(text: str) -> float:
    try:
        if 0 < float(text) < 1:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a number between 0 and 1, such as 0.95")


@frozen(eq=False)
class _Output:
    """What a command found: as text, and as columns with the further entries of its JSON."""

    text: str
    names: Sequence[str]
    columns: Mapping[str, Array | Sequence[str]]
    entries: Mapping[str, Any]

    def records(self) -> list[dict[str, Any]]:
        """Return one dict for each quantity."""
        columns = {key: np.asarray(column).tolist() for key, column in self.columns.items()}
        return [
            {"name": name, **{key: column[i] for key, column in columns.items()}}
            for i, name in enumerate(self.names)
        ]


def _analyse(options: argparse.Namespace) -> None:
    caught: list[str] = []
    with diverted_warnings(caught.append):
        draws = with_bounds(_read(find_files(options.files), options), dict(options.bounds or ()))
        output = (_estimate if options.command == "estimate" else _summary)(draws, options)
    flags = list(dict.fromkeys(caught))
    print(_FORMATS[options.format](output, flags), end="")
    for flag in flags:
        _report("warning", flag)


def _estimate(draws: Draws, options: argparse.Namespace) -> _Output:
    result = estimate(draws, options.quantity, check=not options.no_check)
    return _Output(
        evolve(result, flags=())._table(None).text(),  # the warnings go to standard error
        result.labels if options.labels else result.names,
        {**statistics(result, options.level), "controls": result.choice},
        {"level": options.level, "dropped": result.dropped},
    )


def _summary(draws: Draws, options: argparse.Namespace) -> _Output:
    table = summary(
        draws, options.quantity, quantiles=options.quantiles, check=not options.no_check
    )
    return _Output(
        evolve(table, flags=()).to_text(),
        table.labels if options.labels else table.names,
        table.columns,
        {"levels": table.levels},
    )


def _read(files: list[Path], options: argparse.Namespace) -> Draws:
    """Read the files with the reader that their contents call for."""
    if options.model is not None:
        return from_stan(files, options.model, options.data)
    regular = list(filter(Path.is_file, files))  # a pipe can be read only once
    if any(map(is_archive, regular)):
        if len(files) > 1:
            raise InputError("A saved run is read alone. Pass only that file.")
        return Draws.load(files[0])
    stan = [file for file in regular if is_stan_file(file, options.encoding)]
    # A table may keep the sampler's columns, and a Stan model may have a variable grad_mu.
    exported = all(is_table(file, options.encoding) for file in stan)
    if not options.gradient and (not exported or any(map(is_diagnostic_file, stan))):
        return read_stan(files)
    return read_csv(files, gradient=dict(options.gradient or ()), encoding=options.encoding)


def _as_table(output: _Output, flags: list[str]) -> str:
    return output.text + "\n"


def _as_csv(output: _Output, flags: list[str]) -> str:
    records, text = output.records(), io.StringIO()
    # With every text in quotes, a semicolon or a tab within a name starts no cell of its own.
    writer = csv.DictWriter(text, records[0], lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    writer.writeheader()
    for record in records:
        if record["name"].lstrip().startswith(("=", "+", "-", "@")) or record["name"][:1].isspace():
            record["name"] = "'" + record["name"]  # or a spreadsheet would run it as a formula
        writer.writerow(record)
    return text.getvalue()


def _as_json(output: _Output, flags: list[str]) -> str:
    records = [
        {k: None if isinstance(v, float) and not np.isfinite(v) else v for k, v in record.items()}
        for record in output.records()
    ]
    report = {**output.entries, "quantities": records, "warnings": flags}
    return json.dumps(report, indent=2) + "\n"


_FORMATS = {"table": _as_table, "csv": _as_csv, "json": _as_json}


def _report(kind: str, message: str) -> None:
    for argument, option in _OPTIONS.items():
        message = message.replace(argument, option)
    print(f"zvframework: {kind}: {' '.join(message.splitlines())}", file=sys.stderr)
