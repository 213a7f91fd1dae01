"""Reading text files, which are UTF-8 and may be gzipped, and the package's JSON formats."""

import gzip
import io
import json
import os
import re
import zlib
from collections.abc import Callable, Iterator
from typing import Any

from decpomdp.core import limits
from decpomdp.core.errors import DecPomdpError, NewerFormatError
from decpomdp.core.files import FilePath, check_input, plain_name

_BLOCK_CHARACTERS = 2**20  # few calls, and little memory
_GZIP_MAGIC = b"\x1f\x8b"
_DOS_END_OF_FILE = "\x1a"
# "surrogateescape" keeps each byte that is not UTF-8 as one of these surrogates. Zero bytes are
# valid UTF-8, but no text has them, and UTF-16 has one beside every ASCII letter.
_NOT_TEXT = re.compile("[\0\udc80-\udcff]")


class UnreadableError(DecPomdpError):
    """A file cannot be read as text. The message already names the file."""


def read_text(path: FilePath) -> str:
    """Return the text of a plain or gzipped UTF-8 file, with \\n for every kind of line end."""
    return "".join(text_blocks(path))


def text_blocks(path: FilePath, without_comment: Callable[[str], str] = str) -> Iterator[str]:
    """Yield the text of a plain or gzipped UTF-8 file, in blocks of whole lines.

    Bytes that are not UTF-8 are refused, except in a comment: the end of a line that
    `without_comment` cuts off. By default a format has no comments.
    """
    first_line = 1
    try:
        for block in _decoded_blocks(path):
            if "\0" in block or (not block.isascii() and _NOT_TEXT.search(block)):
                for number, line in enumerate(block.split("\n"), first_line):
                    if fault := _NOT_TEXT.search(without_comment(line)):
                        raise UnreadableError(
                            f"{path}, line {number}, column {fault.start() + 1}: this is not UTF-8 "
                            "text; save the file as UTF-8"
                        )
            first_line += block.count("\n")
            yield block.removesuffix(_DOS_END_OF_FILE)
    except FileNotFoundError:
        raise UnreadableError(f"{path}: no such file") from None
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise UnreadableError(f"{path}: damaged gzip file ({error})") from None
    except OSError as error:
        raise UnreadableError(f"{path}: cannot read it ({error.strerror})") from None


def _decoded_blocks(path: FilePath) -> Iterator[str]:
    if "\0" in str(path):  # open() would raise a ValueError
        raise FileNotFoundError
    check_input(path)
    with open(path, "rb") as file:
        size = os.fstat(file.fileno()).st_size
        zipped = file.peek(2).startswith(_GZIP_MAGIC)
        stream = gzip.GzipFile(fileobj=file) if zipped else file
        if zipped and file.seekable():  # skipping ahead finds the size without keeping anything
            size = stream.seek(limits.FILE_BYTES + 1)
            stream.seek(0)
        _check_size(path, size)
        with io.TextIOWrapper(stream, encoding="utf-8-sig", errors="surrogateescape") as text:
            characters = 0  # a pipe has no size, so what it gives is counted
            while block := text.read(_BLOCK_CHARACTERS):
                rest_of_line = text.readline(limits.FILE_BYTES)
                characters += len(block) + len(rest_of_line)
                _check_size(path, characters)
                yield block + rest_of_line


def _check_size(path: FilePath, size: int) -> None:
    if size > limits.FILE_BYTES:
        raise UnreadableError(f"{path}: larger than the limit of {limits.FILE_BYTES >> 20} MiB")


def is_kind(path: object, suffix: str, beginning: str) -> bool:
    """Whether this is a file with that suffix, whose first character matches a pattern.

    The suffix alone will not do, as our own files may be saved under any name.
    """
    if not isinstance(path, str | os.PathLike) or not plain_name(path).endswith(suffix):
        return False
    blocks = text_blocks(path, unless_binary) if os.path.isfile(path) else ()
    return re.match(rf"\s*{beginning}", next(iter(blocks), "")) is not None


def unless_binary(line: str) -> str:
    """As `without_comment` of text_blocks, this lets any encoding pass that extends ASCII."""
    return line if "\0" in line else ""


def read_json(path: FilePath, format_name: str, newest_version: int) -> dict[str, Any]:
    """Read a JSON file that must name this format, and a version no later than the newest."""
    return parse_json(read_text(path), path, {format_name: newest_version})


def parse_json(text: str, path: FilePath, newest_versions: dict[str, int]) -> dict[str, Any]:
    """Parse a JSON object, and check its "format" and its "version".

    `newest_versions` has an entry for each format that is accepted. Errors name the first.
    """
    try:
        document = json.loads(text, parse_float=_whole_if_possible)
    except (ValueError, RecursionError) as error:
        raise DecPomdpError(f"{path}: not valid JSON ({error})") from None
    formats = list(newest_versions)  # a list, as the file's value need not be hashable
    if not isinstance(document, dict) or document.get("format") not in formats:
        raise DecPomdpError(f'{path}: not a file with "format": "{formats[0]}"')
    version = document.get("version")
    if type(version) is not int or version < 1:
        raise DecPomdpError(f'{path}: its "version" must be a whole number, not {version!r:.20}')
    newest = newest_versions[document["format"]]
    if version > newest:
        raise NewerFormatError(
            f"{path}: version {version!r:.20} is unknown; this release reads up to version {newest}"
        )
    return document


def _whole_if_possible(text: str) -> float:
    """Read 3.0 as 3, because some tools write every number with a point, even an index."""
    number = float(text)
    return int(number) if number.is_integer() and abs(number) < 2**53 else number
