"""Writing files whole or not at all, and never over a command's own input."""

import contextlib
import os
import secrets
import shutil
import zlib
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from pathlib import Path

from decpomdp.core.errors import DecPomdpError

FilePath = str | os.PathLike[str]

_GZIP_LEVEL = 6  # gzip's own default; 9 is several times slower for a few percent

# The suffixes that promise some kind of content. Any other name will do for anything.
SUFFIXES = {
    "model": (".dpomdp", ".pomdp", ".npz"),
    "policy": (".json",),
    "page": (".html", ".htm"),
    "animation": (".gif",),
    "drawing": (".svg", ".dot"),
    "other": (".csv", ".tsv", ".md", ".tex", ".png", ".jpg", ".pdf", ".toml", ".py"),
}
# The files that the running command is going to write.
_outputs: ContextVar[tuple[FilePath, ...]] = ContextVar("outputs", default=())


@contextlib.contextmanager
def will_write(*paths: FilePath | None) -> Iterator[None]:
    """Declare a command's outputs. Inside the `with` block, reading one of them is refused.

    It also fails at once, before any long work, if an output cannot be written.
    """
    outputs = [path for path in paths if path is not None]
    for path in outputs:
        check_writable(path)
    token = _outputs.set((*_outputs.get(), *outputs))
    try:
        yield
    finally:
        _outputs.reset(token)


def check_input(path: FilePath) -> None:
    """Refuse to read a file that will_write has declared as an output. Every reader calls this."""
    for output in _outputs.get():
        if os.path.exists(path) and os.path.exists(output) and os.path.samefile(path, output):
            raise DecPomdpError(
                f"{path} is an input, and writing {output} would replace it; choose another name "
                "for the output"
            )


def plain_name(path: FilePath) -> str:
    """Return the file's name in lower case, without its folder and without .gz."""
    return Path(path).name.lower().removesuffix(".gz")


def check_name(path: FilePath, kind: str) -> None:
    """Refuse a name whose suffix promises something other than this kind, a key of SUFFIXES."""
    suffix = Path(plain_name(path)).suffix
    if any(suffix in suffixes for other, suffixes in SUFFIXES.items() if other != kind):
        raise DecPomdpError(
            f"{path}: this {kind} is no {suffix} file; let it end in {' or '.join(SUFFIXES[kind])}"
        )


def write_file(path: FilePath, content: str | bytes | Iterable[str]) -> None:
    """Replace the file in one move, so that a kill or a full disk leaves the earlier one whole.

    Text, whole or in pieces, is written as UTF-8. A name that ends in .gz is compressed.
    """
    pieces: Iterable[str | bytes] = [content] if isinstance(content, str | bytes) else content
    data: Iterable[bytes] = (
        piece.encode() if isinstance(piece, str) else piece for piece in pieces
    )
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
    """Name a temporary file in the target's folder, from where a rename is atomic."""
    return target.with_name(f".{target.name[:40]}.{secrets.token_hex(4)}.tmp")


def _unwritable(path: FilePath, reason: str | None) -> DecPomdpError:
    return DecPomdpError(f"{path}: cannot write it ({reason})")
