"""Writes that survive a power cut, and the checksum that every stored file carries."""

import contextlib
import errno
import os
import secrets
import zlib
from collections.abc import Iterable
from pathlib import Path

from orchestrator.errors import DamageError

Bytes = bytes | bytearray | memoryview
PARTIAL_SUFFIX = ".partial"


def checksum(data: Bytes) -> int:
    return zlib.crc32(data)


def write_durably(path: Path, parts: Iterable[Bytes]) -> None:
    """Leave either the old file or the whole new one, on the disk itself."""
    make_folder(path.parent)
    partial = path.with_name(f".{secrets.token_hex(6)}{PARTIAL_SUFFIX}")
    try:
        with partial.open("xb") as file:
            file.writelines(parts)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except BaseException as error:
        with contextlib.suppress(OSError):
            partial.unlink()
        if isinstance(error, OSError):
            error.filename = str(path)
        raise
    sync_folder(path.parent)


def make_folder(folder: Path) -> None:
    if not folder.is_dir():
        make_folder(folder.parent)
        folder.mkdir(exist_ok=True)
        sync_folder(folder.parent)


def sync_folder(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        # Some network file systems cannot sync a folder, and order their metadata themselves.
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):
            raise
    finally:
        os.close(descriptor)


def write_tree(root: Path, files: dict[str, bytes]) -> dict[str, int]:
    """Write files under a folder, the deepest first, and give their checksums."""
    for name in sorted(files, key=lambda name: -name.count("/")):
        write_durably(root / name, [files[name]])
    return {name: checksum(data) for name, data in files.items()}


def read_checked(path: Path, expected: int) -> bytes:
    try:
        data = path.read_bytes()
    except FileNotFoundError:
        raise DamageError(path, "it is missing") from None
    if checksum(data) != expected:
        raise DamageError(path, "wrong checksum")
    return data


def damage_in(root: Path, checksums: dict[str, int]) -> list[DamageError]:
    found = []
    for name, expected in checksums.items():
        try:
            read_checked(root / name, expected)
        except DamageError as damage:
            found.append(damage)
    return found
