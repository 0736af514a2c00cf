"""The file of `Draws.save`: a zip archive of NumPy arrays and one JSON description.

Version 1 has the member ``draws.json``, and ``x.npy``, ``gradient.npy``, ``log_weights.npy`` and
``bounds.npy`` where the draws have them. ``quantities/0.npy`` and ``records/0.npy`` onwards follow
the lists of names in the description. `numpy.load` reads it too. Nothing is pickled.

The description's entry "axes" is optional: files without it have no labels, and releases that do
not know it read the rest. Every array is stored as float64, booleans as 0 and 1.
"""

import json
import re
import zipfile
from collections.abc import Mapping, Sequence
from math import prod
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from attrs import asdict

from zvframework._utils.arrays import Array, FilePath, even_slices
from zvframework._utils.blocks import BLOCK_VALUES
from zvframework._utils.memory import require_memory
from zvframework._utils.replacing import replacing
from zvframework.draws.design import Design
from zvframework.draws.transition import ProposalKernel
from zvframework.errors import InputError, ZVError

VERSION = 1
_DESCRIPTION = "draws.json"
_PARTS = ("x", "gradient", "log_weights", "bounds")
# NumPy evaluates a header as Python, and allocates what it claims, before any checksum is known.
_HEADER = re.compile(
    rb"\x93NUMPY\x01\x00(?P<length>..)\{'descr': '(?P<type>[<>|][biuf]\d|\|O)', "
    rb"'fortran_order': (False|True), 'shape': \((?P<shape>[\d, ]*)\), \} *\n",
    re.DOTALL,
)


def write_archive(path: FilePath, fields: Mapping[str, Any], dropped: Sequence[str]) -> None:
    """Write the arguments of `Draws`, and the names of the parts that a file cannot hold."""
    arrays = {name: fields[name] for name in _PARTS if fields[name] is not None}
    description = {
        "version": VERSION,
        "arrays": list(arrays),
        "quantities": list(fields["quantities"]),
        "records": list(fields["records"]),
        "names": fields["names"],
        "axes": {
            name: {axis: list(map(_written, labels)) for axis, labels in axes.items()}
            for name, axes in fields["axes"].items()
        },
        "design": asdict(fields["design"]),
        "kernel": "proposal" if fields["kernel"] is not None else None,
        "dropped": list(dropped),
    }
    for folder, named in [("quantities", fields["quantities"]), ("records", fields["records"])]:
        arrays |= {f"{folder}/{i}": values for i, values in enumerate(named.values())}
    try:
        with replacing(Path(path).expanduser()) as file, zipfile.ZipFile(file, "w") as archive:
            archive.writestr(_DESCRIPTION, json.dumps(description, indent=1, default=int))
            for name, array in arrays.items():
                _write_array(archive, name, array)
    except OSError as error:
        raise InputError(
            f"{path} cannot be written: {error.strerror or error}. Save the draws elsewhere."
        ) from None


def read_archive(path: FilePath) -> dict[str, Any]:
    """Return the arguments of `Draws`, from this version of the format or an earlier one."""
    try:
        with open(Path(path).expanduser(), "rb") as file:
            return _read_or_explain(file, path)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror or error}.") from None


def is_archive(path: Path) -> bool:
    """Whether a file starts as a zip archive does."""
    with open(path, "rb") as file:
        return file.read(4) == b"PK\x03\x04"


def _written(label: Any) -> Any:
    """Return a label as JSON can hold it."""
    return {"date": str(label)} if isinstance(label, np.datetime64) else label


def _label(written: Any) -> Any:
    return np.datetime64(written["date"]) if isinstance(written, dict) else written


def _write_array(archive: zipfile.ZipFile, name: str, array: Array) -> None:
    header = {"descr": "<f8", "fortran_order": False, "shape": tuple(map(int, array.shape))}
    chains, length, *rest = array.shape
    rows = max(1, BLOCK_VALUES // max(1, int(np.prod(rest))))
    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
        np.lib.format.write_array_header_1_0(member, header)
        for some in even_slices(0, chains, max(1, rows // length)):
            for part in even_slices(0, length, rows):
                member.write(np.asarray(array[some, part], dtype="<f8").tobytes())


def _read_or_explain(file: BinaryIO, path: FilePath) -> dict[str, Any]:
    try:
        with zipfile.ZipFile(file) as archive:
            return _read(archive, path)
    except (ZVError, MemoryError):
        raise
    except Exception as error:  # zipfile, each decompressor and NumPy have errors of their own
        raise InputError(
            f"{path} is damaged, or was not written by Draws.save ({error}). Copy or save it "
            "again. Save a workbook as CSV for zv.read_csv, and open a netCDF or HDF5 file for "
            "zv.from_pymc or zv.from_emcee."
        ) from None


def _read_array(archive: zipfile.ZipFile, name: str) -> Array:
    """Read a member that holds just what its header claims, so that its checksum is tested."""
    with archive.open(name) as member:
        header = _HEADER.fullmatch(member.read(10) + member.readline(2**16))
        if not header or int.from_bytes(header["length"], "little") != header.end() - 10:
            raise ValueError(f"{name} has no valid header")
        shape = tuple(map(int, header["shape"].replace(b",", b" ").split()))
        dtype = np.dtype(header["type"].decode())
        size = archive.getinfo(name).file_size - header.end()
        if prod(shape) * dtype.itemsize != size and not dtype.hasobject:
            raise ValueError(f"{name} claims the shape {shape}, but holds {size:,} bytes")
        member.seek(0)
        return np.lib.format.read_array(member, allow_pickle=False)


def _read(archive: zipfile.ZipFile, path: FilePath) -> dict[str, Any]:
    description = json.loads(archive.read(_DESCRIPTION))
    if description["version"] > VERSION:
        raise InputError(
            f"{path} has version {description['version']} of the format, and this release reads "
            f"up to version {VERSION}. Upgrade zvframework."
        )
    require_memory(
        sum(member.file_size for member in archive.infolist()) / 8,
        f"The draws in {path}",
        "Unzip the file, and pass its arrays to zv.Draws from np.load(..., mmap_mode='r'). If it "
        "is far smaller than that, it is damaged: copy or save it again.",
    )

    def array(name: str) -> Array:
        return _read_array(archive, f"{name}.npy")

    def named(folder: str) -> dict[str, Array]:
        return {name: array(f"{folder}/{i}") for i, name in enumerate(description[folder])}

    return {name: array(name) for name in _PARTS if name in ("x", *description["arrays"])} | {
        "quantities": named("quantities"),
        "names": list(description["names"]),
        "axes": {
            name: {axis: list(map(_label, labels)) for axis, labels in axes.items()}
            for name, axes in description.get("axes", {}).items()
        },
        "design": Design(**description["design"]),
        "kernel": ProposalKernel() if description["kernel"] == "proposal" else None,
        "records": named("records"),
    }
