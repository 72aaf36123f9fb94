"""Files that are written whole or not at all, and versioned archives of plain arrays."""

import json
import os
import secrets
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from filelock import FileLock

from rmab_gym.checks import Array

PathLike = str | os.PathLike[str]

#: The format of each kind of archive. To change one, raise its number, convert the older files in
#: `migrations`, and add a file of the new format to tests/saved/.
FORMAT_VERSIONS = {"agent": 9, "model": 4, "programme": 1, "run": 1}


@contextmanager
def atomic_file(path: PathLike, is_private: bool = False) -> Iterator[BinaryIO]:
    """Open a file that takes the place of `path` only once it is complete.

    It keeps the owner, group and mode of a file that it replaces. A new one that `is_private` is its owner's alone.
    """
    target = Path(path).resolve()
    if target.exists() and not target.is_file():
        raise ValueError(f"{path} is not an ordinary file; give the name of a file to write")
    prefix = f".{zlib.crc32(os.fsencode(target.name)):08x}."
    partial = target.with_name(f"{prefix}{secrets.token_hex(4)}.partial")
    mode = 0o600 if is_private or target.exists() else 0o666
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        for left_by_a_kill in target.parent.glob(f"{prefix}*.partial"):
            left_by_a_kill.unlink(missing_ok=True)
        with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            if target.exists():
                _keep_access(target.stat(), partial)
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    except OSError as error:
        is_held = isinstance(error, PermissionError) and target.exists()
        fix = "close it if it is open in Excel or another program" if is_held else "make room"
        cause = f"it cannot be written ({error.strerror or error}); {fix}, or choose another folder"
        raise OSError(error.errno, cause, str(path)) from None
    finally:
        with suppress(OSError):
            partial.unlink()


def _keep_access(before: os.stat_result, file: Path) -> None:
    """Only an administrator can give a file away, but any member of its group can keep that."""
    for owner in (-1, before.st_uid) if hasattr(os, "chown") else ():
        with suppress(PermissionError):
            os.chown(file, owner, before.st_gid)
    file.chmod(before.st_mode)


def locked(path: PathLike) -> FileLock:
    """Return a lock under which a file can be read, changed and written back while other commands wait."""
    target = Path(path).resolve()
    return FileLock(target.with_name(f".{target.name}.lock"), mode=0o666)


def save_archive(path: PathLike, kind: str, facts: Mapping[str, Any], arrays: Mapping[str, Array]) -> None:
    """Write an `.npz` of `arrays` and one more entry, `header`, that holds `facts` as JSON."""
    header = {"kind": kind, "format_version": FORMAT_VERSIONS[kind], **facts}
    entries: dict[str, Any] = {"header": np.frombuffer(json.dumps(header, default=_plain).encode(), np.uint8), **arrays}
    with atomic_file(path, is_private=kind == "model") as file:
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
