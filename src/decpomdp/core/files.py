"""Reading text as people's editors save it, and writing files whole or not at all."""

import codecs
import contextlib
import gzip
import json
import os
import secrets
import shutil
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from decpomdp.core import limits
from decpomdp.core.errors import DecPomdpError, NewerFormatError

FilePath = str | os.PathLike[str]

_CHUNK = 2**22  # bytes read at a time: few calls, and little past the limit
_GZIP_LEVEL = 6  # gzip's own default; 9 is several times slower for a few percent
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it begins with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: FilePath) -> str:
    """The text of a plain or gzipped file in UTF-8, -16, -32 or Latin-1, with \\n line ends."""
    try:
        text = _decode(_read_bytes(path))
    except FileNotFoundError:
        raise DecPomdpError(f"{path}: no such file") from None
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise DecPomdpError(f"{path}: damaged gzip file ({error})") from None
    except UnicodeError as error:
        raise DecPomdpError(f"{path}: damaged text ({error})") from None
    except OSError as error:
        raise DecPomdpError(f"{path}: cannot read it ({error.strerror})") from None
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").removesuffix("\x1a")


def read_json(path: FilePath, kind: str, newest: int) -> dict[str, Any]:
    """A JSON file of ours, which names its format and a version that we can read."""
    return parse_json(read_text(path), path, {kind: newest})


def parse_json(text: str, path: FilePath, formats: dict[str, int]) -> dict[str, Any]:
    """`formats` gives the newest version of each that will do, the usual one first."""
    try:
        document = json.loads(text, parse_float=_whole_if_possible)
    except (ValueError, RecursionError) as error:
        raise DecPomdpError(f"{path}: not valid JSON ({error})") from None
    if not isinstance(document, dict) or document.get("format") not in [*formats]:
        raise DecPomdpError(f'{path}: not a file with "format": "{next(iter(formats))}"')
    version, newest = document.get("version"), formats[document["format"]]
    if type(version) is not int or version < 1:
        raise DecPomdpError(f'{path}: its "version" must be a whole number, not {version!r:.20}')
    if version > newest:
        raise NewerFormatError(
            f"{path}: version {version!r:.20} is unknown; this release reads up to version {newest}"
        )
    return document


def _whole_if_possible(text: str) -> float:
    """Some tools write every number with a point, indices too."""
    number = float(text)
    return int(number) if number.is_integer() and abs(number) < 2**53 else number


def _read_bytes(path: FilePath) -> bytearray:
    with open(path, "rb") as file:
        size = os.fstat(file.fileno()).st_size
        zipped = file.peek(2).startswith(b"\x1f\x8b")
        stream = gzip.GzipFile(fileobj=file) if zipped else file
        if zipped and file.seekable():  # skipping ahead finds the size without keeping anything
            size = stream.seek(limits.FILE_BYTES + 1)
            stream.seek(0)
        data = bytearray()
        while max(size, len(data)) <= limits.FILE_BYTES:
            if not (chunk := stream.read(_CHUNK)):
                return data
            data += chunk
    raise DecPomdpError(f"{path}: larger than the limit of {limits.FILE_BYTES >> 20} MiB")


def _decode(data: bytearray) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding)
    if 0 in data[:2]:  # UTF-16 without a mark: every format we read begins with ASCII
        return data.decode("utf-16-be" if data[0] == 0 else "utf-16-le")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        # Line by line, so that one Latin-1 comment does not garble the UTF-8 names around it.
        lines = data.removeprefix(codecs.BOM_UTF8).splitlines()
        return "\n".join(_decode_line(line) for line in lines)


def _decode_line(line: bytearray) -> str:
    try:
        return line.decode("utf-8")
    except UnicodeDecodeError:
        return line.decode("latin-1")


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
