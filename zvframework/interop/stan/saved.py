"""Runs of Stan whose unconstrained draws and gradients were saved in diagnostic files."""

from functools import partial
from typing import Any

import numpy as np

from zvframework._utils.arrays import Array
from zvframework._utils.memory import explained_shortage
from zvframework._utils.names import stan_axes
from zvframework.draws.draws import Draws
from zvframework.errors import InputError, warn
from zvframework.interop.files import FilePaths, find_files
from zvframework.interop.stan.files import (
    StanFile,
    columns_of,
    files_of,
    has_momenta,
    read_files,
    require_one_model,
    variables,
)
from zvframework.interop.variables import draws_from_variables, flatten, stack_chains

_GET_GRADIENTS = (
    "Compute them from the Stan program with zv.from_stan(fit, model, data). Or pass the run's "
    "diagnostic files too, if it was sampled with diagnostic_file= (CmdStan, RStan), "
    "save_diagnostics=True (CmdStanPy 2) or save_latent_dynamics (CmdStanPy 1, CmdStanR)."
)


@explained_shortage("Read fewer chains at a time, or thin the run.", blas=False)
def read_stan(
    sample_files: FilePaths | Any, diagnostic_files: FilePaths | None = None, *, bounds: Any = None
) -> Draws:
    """Read a run of Stan's sampler that has diagnostic files, without its warm-up.

    The coordinates are the unconstrained parameters. The quantities are all variables of the
    sample files, in their shapes. Rows are labelled as the files' columns are, such as ``A.2.1``.
    That row's positional name counts from 0: ``A[1,0]``.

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

    See Also
    --------
    from_stan : For a run without diagnostic files.
    """
    sample_files, saved = files_of(sample_files)
    diagnostic_files = diagnostic_files or saved
    paths = find_files(sample_files)
    files = read_files(paths + ([] if diagnostic_files is None else find_files(diagnostic_files)))
    samples = [file for file in files if not file.diagnostic]
    diagnostics = [file for file in files if file.diagnostic]
    if not diagnostics:
        edited = next((file for file in samples if has_momenta(file.names)), None)
        if edited is not None:
            raise InputError(
                f"{edited.path} looks like a diagnostic file in which columns were moved or "
                "emptied. Pass it as Stan wrote it."
            )
        raise InputError(f"{samples[0].path} has no gradients. {_GET_GRADIENTS}")
    if not samples:
        raise InputError(
            f"{diagnostics[0].path} is a diagnostic file, which holds only unconstrained values. "
            "Pass the sample file of each chain too."
        )
    for group in (samples, diagnostics):
        require_one_model(group)
    constrained, free, diverging = _aligned(samples, diagnostics)
    dim = free.shape[2] // 2
    position, gradient = (
        _unconstrained(diagnostics[0].names, block) for block in (free[..., :dim], free[..., dim:])
    )
    quantities = variables(samples[0].names, constrained)
    return draws_from_variables(
        position,
        -flatten(gradient),  # the g_ columns are the gradient of the potential energy
        quantities,
        bounds=bounds,
        axes=stan_axes({name: v.shape[2:] for name, v in quantities.items()}, dotted=True),
        diverging=diverging,
    )


def _kinship(file: StanFile, diagnostic: StanFile) -> float:
    """Measure how well the parameters rise and fall in step with a diagnostic file's."""
    rows, column = min(len(file), len(diagnostic)), {n: j for j, n in enumerate(file.names)}
    shared = [j for j, name in enumerate(diagnostic.names) if name in column]
    ours = file.values[:rows, [column[diagnostic.names[j]] for j in shared]]
    moves = np.diff(ours, axis=0) * np.diff(diagnostic.values[:rows, shared], axis=0)
    return float(np.abs(np.nansum(np.sign(moves), axis=0)).sum() / rows)


def _partners(samples: list[StanFile], diagnostics: list[StanFile]) -> list[StanFile]:
    """Return the diagnostic file of each sample file."""
    options = {file: list(filter(file.same_transitions, diagnostics)) for file in samples}
    partners = {
        file: max(found, key=partial(_kinship, file)) if len(found) > 1 else found[0]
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
    samples: list[StanFile], diagnostics: list[StanFile]
) -> tuple[Array, Array, Array | None]:
    """Return the retained rows of both kinds of file, (chain, draw, columns), and divergent__."""
    constrained, free, diverging, labels = [], [], [], []
    for file, partner in zip(samples, _partners(samples, diagnostics), strict=True):
        shorter = min(file, partner, key=len)
        rows = shorter.after(file.warmup)
        if len(file) != len(partner):
            warn(
                f"{file.path} has {len(file):,} rows and {partner.path} {len(partner):,}. "
                "Only the rows that are in both are used."
            )
        constrained.append(file.values[rows])
        free.append(partner.values[rows])
        flags = (partner.statistics | file.statistics).get("divergent__")
        diverging += [] if flags is None else [flags[rows] > 0]
        labels.append(str(shorter.path))
    values = stack_chains(constrained, labels)

    def stacked(chains: list[Array]) -> Array:
        return np.stack([chain[: values.shape[1]] for chain in chains])

    return values, stacked(free), stacked(diverging) if len(diverging) == len(free) else None


def _unconstrained(names: list[str], values: Array) -> dict[str, Array]:
    """Return each parameter as a flat vector, since Stan permutes the labels of arrays here."""
    return {
        name: values[..., columns[0]] if names[columns[0]] == name else values.take(columns, 2)
        for name, columns in columns_of(names).items()
    }
