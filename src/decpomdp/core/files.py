"""Writing files whole or not at all."""

import contextlib
import os
import secrets
import shutil
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path

from decpomdp.core.errors import DecPomdpError

FilePath = str | os.PathLike[str]

_GZIP_LEVEL = 6  # gzip's own default; 9 is several times slower for a few percent


def write_file(path: FilePath, content: str | bytes | Iterable[str]) -> None:
    """Replace the file in one move, so that a kill or a full disk leaves the earlier one whole.

    Text, whole or in pieces, is written as UTF-8. A name that ends in .gz is compressed.
    """
    pieces: Iterable[str | bytes] = [content] if isinstance(content, str | bytes) else content
    data: Iterable[bytes] = (own.encode() if isinstance(own, str) else own for own in pieces)
    if os.fspath(path).endswith(".gz"):
        data = _gzipped(data)
    target = _target(path)
    draft = _draft(target)
    try:
        with open(draft, "xb") as file:
            file.writelines(data)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    except OSError as error:
        raise _unwritable(path, error.strerror) from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def _gzipped(data: Iterable[bytes]) -> Iterator[bytes]:
    packer = zlib.compressobj(_GZIP_LEVEL, wbits=16 + zlib.MAX_WBITS)  # 16 asks for gzip's header
    yield from map(packer.compress, data)
    yield packer.flush()


def check_writable(path: FilePath) -> None:
    """Fail now, before long work, if write_file could not create this file."""
    draft = _draft(_target(path))
    try:
        draft.touch(exist_ok=False)
        draft.unlink()
    except OSError as error:
        raise _unwritable(path, error.strerror) from None


def _target(path: FilePath) -> Path:
    target = Path(os.path.realpath(path))  # write through a link instead of replacing it
    try:
        if target.exists() and not target.is_file():
            raise _unwritable(path, "it is a folder or a device")
        if target.exists() and not os.access(target, os.W_OK):
            raise _unwritable(path, "it is read-only")
    except OSError as error:
        raise _unwritable(path, error.strerror) from None
    return target


def _draft(target: Path) -> Path:
    return target.with_name(f".{target.name[:40]}.{secrets.token_hex(4)}.tmp")


def _unwritable(path: FilePath, reason: str | None) -> DecPomdpError:
    return DecPomdpError(f"{path}: cannot write it ({reason})")
