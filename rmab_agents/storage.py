"""Files that are written whole or not at all, and versioned archives of plain arrays."""

import json
import os
import secrets
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from rmab_gym.checks import Array

PathLike = str | os.PathLike[str]

#: The format of each kind of archive. To change one, raise its number, convert the older files in
#: `migrations`, and add a file of the new format to tests/saved/.
FORMAT_VERSIONS = {"agent": 9, "model": 4, "run": 1}


@contextmanager
def atomic_file(path: PathLike) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only once it is complete."""
    target = Path(path).resolve()
    if target.exists() and not target.is_file():
        raise ValueError(f"{path} is not an ordinary file; give the name of a file to write")
    partial = target.with_name(f".{target.name[:40]}.{secrets.token_hex(4)}.partial")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("xb") as file:
            if target.exists():
                partial.chmod(target.stat().st_mode)  # a file kept private stays private
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    except OSError as error:
        cause = f"it cannot be written ({error.strerror or error}); make room, or choose another folder"
        raise OSError(error.errno, cause, str(path)) from None
    finally:
        with suppress(OSError):
            partial.unlink()


def save_archive(path: PathLike, kind: str, facts: Mapping[str, Any], arrays: Mapping[str, Array]) -> None:
    """Write an `.npz` of `arrays` and one more entry, `header`, that holds `facts` as JSON."""
    header = {"kind": kind, "format_version": FORMAT_VERSIONS[kind], **facts}
    entries: dict[str, Any] = {"header": np.frombuffer(json.dumps(header, default=_plain).encode(), np.uint8), **arrays}
    with atomic_file(path) as file:
        np.savez(file, **entries)


@contextmanager
def load_archive(path: PathLike, kind: str) -> Iterator[tuple[dict[str, Any], dict[str, Array]]]:
    """The facts and arrays of an archive. An entry that the caller finds missing is reported as damage."""
    damaged = f"{path} is damaged or is not an rmab-gym {kind} file; restore a copy or make it again"
    with Path(path).open("rb") as file:
        try:
            with np.load(file, allow_pickle=False) as archive:
                arrays = dict(archive)
            facts = json.loads(arrays.pop("header").tobytes())
            found, version = facts["kind"], int(facts["format_version"])
        except Exception as error:  # NumPy, zipfile and json each fail in several ways of their own
            raise ValueError(damaged) from error
    if found != kind:
        raise ValueError(f"{path} holds a saved {found}, but a saved {kind} is needed here")
    if version > FORMAT_VERSIONS[kind]:
        raise ValueError(
            f"{path} has format version {version}, and this release reads up to {FORMAT_VERSIONS[kind]};"
            " upgrade rmab-gym"
        )
    try:
        yield facts, arrays
    except (KeyError, IndexError, DamagedArray) as error:
        raise ValueError(f"{damaged} ({error})") from error


class DamagedArray(Exception):
    """An archive's entry does not fit the rest of it."""


def entry(arrays: Mapping[str, Array], name: str, shape: tuple[int | None, ...]) -> Array:
    """`arrays[name]`, which must be finite and have `shape`, where None is any length."""
    array = arrays[name]
    fits = array.ndim == len(shape) and all(n in (None, m) for n, m in zip(shape, array.shape, strict=True))
    if not fits or array.dtype.kind not in "biuf" or not np.isfinite(array).all():
        raise DamagedArray(f"bad entry {name!r}")
    return array


def fill(targets: Mapping[str, Array], arrays: Mapping[str, Array]) -> None:
    """Overwrite each of `targets` with the entry of its name, which must have its shape."""
    for name, target in targets.items():
        target[...] = entry(arrays, name, target.shape)


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise TypeError(f"a {type(value).__name__} cannot be saved")
