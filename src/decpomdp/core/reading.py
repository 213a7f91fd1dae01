"""Reading text as people's editors save it."""

import codecs
import gzip
import json
import os
import zlib
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any, AnyStr

from decpomdp.core import limits
from decpomdp.core.errors import DecPomdpError, NewerFormatError
from decpomdp.core.files import FilePath, check_input

_CHUNK = 2**20  # bytes read at a time: few calls, and little memory
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it begins with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class UnreadableError(DecPomdpError):
    """Its message names the file."""


def read_text(path: FilePath) -> str:
    """The text of a plain or gzipped file in UTF-8, -16, -32 or Latin-1, with \\n line ends."""
    return "".join(text_blocks(path))


def text_blocks(path: FilePath) -> Iterator[str]:
    """The same in blocks of whole lines."""
    try:
        for number, block in enumerate(_whole_lines(_decoded(_chunks(path)), "\n")):
            text = block.removesuffix("\x1a")
            if "\r" in text:  # one character is far quicker to look for than two
                text = text.replace("\r\n", "\n").replace("\r", "\n")
            yield text if number else text.lstrip("\ufeff")
    except FileNotFoundError:
        raise UnreadableError(f"{path}: no such file") from None
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise UnreadableError(f"{path}: damaged gzip file ({error})") from None
    except UnicodeError as error:
        raise UnreadableError(f"{path}: damaged text ({error})") from None
    except OSError as error:
        raise UnreadableError(f"{path}: cannot read it ({error.strerror})") from None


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


def _chunks(path: FilePath) -> Iterator[bytes]:
    if "\0" in str(path):
        raise FileNotFoundError
    check_input(path)
    with open(path, "rb") as file:
        size = os.fstat(file.fileno()).st_size
        zipped = file.peek(2).startswith(b"\x1f\x8b")
        stream = gzip.GzipFile(fileobj=file) if zipped else file
        if zipped and file.seekable():  # skipping ahead finds the size without keeping anything
            size = stream.seek(limits.FILE_BYTES + 1)
            stream.seek(0)
        read = 0
        while max(size, read) <= limits.FILE_BYTES:
            if not (chunk := stream.read(_CHUNK)):
                return
            read += len(chunk)
            yield chunk
    raise UnreadableError(f"{path}: larger than the limit of {limits.FILE_BYTES >> 20} MiB")


def _whole_lines(pieces: Iterable[AnyStr], newline: AnyStr) -> Iterator[AnyStr]:
    held: list[AnyStr] = []
    for piece in pieces:
        if end := piece.rfind(newline) + 1:
            held.append(piece[:end])
            yield newline[:0].join(held)
            held.clear()
        held.append(piece[end:])
    yield newline[:0].join(held)


def _decoded(chunks: Iterator[bytes]) -> Iterator[str]:
    first = next(chunks, b"")
    encoding = next((name for mark, name in _MARKS if first.startswith(mark)), None)
    if not encoding and 0 in first[:2]:  # no mark, but every format we read begins with ASCII
        bits = 32 if first[:4].count(0) == 3 else 16
        encoding = f"utf-{bits}-be" if first[0] == 0 else f"utf-{bits}-le"
    if encoding:
        yield from codecs.iterdecode(chain([first], chunks), encoding)
        return
    for lines in _whole_lines(chain([first.removeprefix(codecs.BOM_UTF8)], chunks), b"\n"):
        try:
            yield lines.decode("utf-8")
        except UnicodeDecodeError:
            # Line by line, so that one Latin-1 comment does not garble the UTF-8 names around it.
            yield "".join(map(_decode_line, lines.splitlines(keepends=True)))


def _decode_line(line: bytes) -> str:
    try:
        return line.decode("utf-8")
    except UnicodeDecodeError:
        return line.decode("latin-1")
