"""The container of a saved controller: a ZIP file of `header.json` and `.npy` arrays."""

import json
import math
import os
import secrets
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy

FORMAT = "jaxclf"
VERSION = 4
# Each version only added parts, so one reader serves all.
_READABLE = range(1, VERSION + 1)
# Above the largest controller, and small enough that a hostile file cannot fill the memory.
_MAX_BYTES = 2**28
_MAX_HEADER_BYTES = 2**16


def write_archive(path: Path, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    """Write beside `path` and then rename, so that a failure leaves any old file as it was."""
    path = path.resolve()
    if not path.parent.is_dir() or path.is_dir():
        raise ValueError(f"path must name a file in a directory that exists, got {path}.")
    if (size := sum(array.nbytes for array in arrays.values())) > _MAX_BYTES - _MAX_HEADER_BYTES:
        raise ValueError(
            f"The file would have {size:,} bytes, over the limit; use fewer facets or points."
        )
    draft = path.with_name(f".{secrets.token_hex()}.tmp")
    try:
        with open(draft, "xb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                text = json.dumps({"format": FORMAT, "version": VERSION} | header, indent=1)
                archive.writestr(zipfile.ZipInfo("header.json"), text)
                for name, array in arrays.items():
                    stored = np.array(array, "<f8" if array.dtype.kind == "f" else "<i4", order="C")
                    with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w") as member:
                        npy.write_array(member, stored, (1, 0), allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            draft.chmod(path.stat().st_mode)
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def _read_array(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> np.ndarray:
    with archive.open(entry) as member:
        if npy.read_magic(member) != (1, 0):
            raise ValueError(f"{entry.filename} is not in version 1.0 of the .npy format")
        shape, fortran, dtype = npy.read_array_header_1_0(member)
        if dtype.str not in ("<f8", "<i4"):
            raise ValueError(f"{entry.filename} holds {dtype}, not float64 or int32")
        size = math.prod(shape) * dtype.itemsize
        if size != entry.file_size - member.tell():
            raise ValueError(
                f"{entry.filename} declares the shape {shape}, a size it does not have"
            )
        values = np.frombuffer(member.read(size), dtype)
    return values.reshape(shape, order="F" if fortran else "C").copy()


def _read_header(archive: zipfile.ZipFile) -> dict[str, Any] | None:
    if "header.json" not in archive.namelist():
        return None
    with archive.open("header.json") as member:
        header = json.loads(member.read(_MAX_HEADER_BYTES))
    return header if isinstance(header, dict) and header.get("format") == FORMAT else None


def read_archive(path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Sizes are checked before anything is allocated, and nothing is ever unpickled."""
    if path.is_dir():
        raise ValueError(f"path is the directory {path}; name the file that save wrote.")
    arrays = {}
    with open(path, "rb") as file:
        try:
            header = None
            if file.read(2) == b"PK":
                with zipfile.ZipFile(file) as archive:
                    header = _read_header(archive)
                    entries = archive.infolist()
                    if (total := sum(entry.file_size for entry in entries)) > _MAX_BYTES:
                        raise ValueError(f"it declares a size of {total:,} bytes, over the limit")
                    if header is not None and header.get("version") in _READABLE:
                        members = (entry for entry in entries if entry.filename.endswith(".npy"))
                        arrays = {
                            entry.filename.removesuffix(".npy"): _read_array(archive, entry)
                            for entry in members
                        }
        except Exception as error:
            # zipfile and NumPy's header parser raise many kinds of error on damaged bytes.
            raise ValueError(
                f"{path} is truncated or damaged: {error}. Restore it, or save it again."
            ) from None
    if header is None:
        raise ValueError(f"{path} is not a jaxclf file; pass one that jaxclf.save wrote.")
    if (version := header.get("version")) not in _READABLE:
        newer = isinstance(version, int) and version > VERSION
        raise ValueError(
            f"{path} has format version {version!r}, and this jaxclf reads up to {VERSION}. "
            + ("It is from a newer release; upgrade jaxclf." if newer else "Save it again.")
        )
    return header, arrays
