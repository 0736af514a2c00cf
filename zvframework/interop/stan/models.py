"""From the many ways to name a Stan program and its data to a `Program`."""

import os
from collections.abc import Mapping
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from zvframework._utils.extras import MissingExtraError, require
from zvframework.errors import InputError
from zvframework.interop.files import read_lines
from zvframework.interop.stan.bridgestan import BridgeStan
from zvframework.interop.stan.cmdstan import CmdStan
from zvframework.interop.stan.files import StanFile
from zvframework.interop.stan.program import Program, StanError


def open_program(model: Any, data: Any, sample: StanFile) -> Program:
    """Return the program with its data, and with the seed of the run for its transformed data."""
    if hasattr(model, "param_unconstrain"):
        if data is None:
            return BridgeStan(model)
        model = model.lib_path
    path = _path(getattr(model, "exe_file", None) or getattr(model, "stan_file", model), "model")
    text = _data_text(_recorded_data(sample) if data is None else data)
    if path.suffix == ".stan":
        path = _compiled(path)
    if path.suffix not in (".so", ".dll", ".dylib"):
        return CmdStan.open(path, text, sample.seed)
    try:
        return BridgeStan(require("bridgestan").StanModel(path, text, seed=sample.seed, warn=False))
    except RuntimeError as error:
        raise StanError(" ".join(str(error).split())) from None
    except (OSError, AttributeError) as error:
        raise InputError(
            f"{path} does not load as a library of BridgeStan ({error}). Pass the .stan file."
        ) from None


def _path(given: Any, argument: str) -> Path:
    if not isinstance(given, str | os.PathLike):
        kinds = {"model": "a CmdStanModel or a StanModel", "data": "a dict"}[argument]
        raise InputError(
            f"The {argument} must be the path of a file or {kinds}, but is {type(given).__name__}."
        )
    path = os.path.abspath(os.path.expanduser(given))
    if not os.path.isfile(path):
        raise InputError(
            f"There is no file {str(given)[:200]!r}. Pass the path of the {argument}'s file."
        )
    return Path(path)


def _recorded_data(sample: StanFile) -> Any:
    """Return the data file that a sample file names, from here or from beside that file."""
    if not sample.data_file:
        return "{}"
    places = [Path(sample.data_file), sample.path.parent / sample.data_file]
    found = next(filter(os.path.isfile, places), None)
    if found is None:
        raise InputError(
            f"The data of {sample.path} were in {sample.data_file}, which is gone; CmdStanPy "
            "keeps no copy of a dict. Pass them with the argument data."
        )
    return found


def _data_text(data: Any) -> str:
    if isinstance(data, Mapping):
        try:
            return str(require("stanio").dump_stan_json(data))  # as Stan's interfaces write it
        except TypeError as error:
            raise InputError(f"The data must be numbers and arrays of them: {error}.") from None
    if isinstance(data, str) and data.lstrip().startswith("{"):
        return data
    return "".join(read_lines(_path(data, "data")))


def _compiled(source: Path) -> Path:
    """Return the executable beside a program if it is current, or else compile the program."""
    beside = source.with_suffix(".exe" if os.name == "nt" else "")
    if beside.is_file() and beside.stat().st_mtime >= source.stat().st_mtime:
        return beside
    with_cmdstan = _has_cmdstan()
    if not with_cmdstan and find_spec("bridgestan") is None:
        raise MissingExtraError(
            f"{source} has to be compiled. Pass its executable, or install CmdStanPy and CmdStan, "
            "or run: pip install bridgestan"
        )
    try:
        if with_cmdstan:
            return Path(require("cmdstanpy").compile_stan_file(source))
        return Path(require("bridgestan").compile_model(source))
    except (ValueError, RuntimeError, OSError) as error:
        raise InputError(
            f"{source} could not be compiled. Mend that, or pass a compiled model. {error}"
        ) from None


def _has_cmdstan() -> bool:
    with suppress(ImportError, ValueError):
        return bool(require("cmdstanpy").cmdstan_path())
    return False
