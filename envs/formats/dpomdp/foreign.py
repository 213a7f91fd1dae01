"""Kinds of file that people bring and we do not read, each with what to do instead."""

import os
import re
import warnings

from decpomdp.core.errors import DecPomdpError
from decpomdp.core.files import FilePath, check_name

_FACTORS = "write its factors as a FactoredModel"

# A pattern for the name, one for the beginning of the text, what it is, and what to do.
_KINDS = (
    (r"\.pomdpx$", r"<pomdpx\b", "a POMDPX file", f"use the problem's .pomdp file, or {_FACTORS}"),
    (r"\.pgmx$", r"<ProbModelXML\b", "a ProbModelXML file", _FACTORS),
    (r"\.ndpomdp$", r"(?m)^[Nn]umOfAgents=", "a networked Dec-POMDP (.ndpomdp)", _FACTORS),
    (
        r"\.pg$",
        None,
        "a policy graph of pomdp-solve",
        "load the .pomdp file beside it, and solve that at an infinite horizon for a controller",
    ),
    (
        r"\.toi-dpomdp(\.(?!d?pomdp$)\w+)?$",
        None,
        "one part of a toi-dpomdp set, whose other files hold its teammates and shared rewards",
        f"{_FACTORS}. To load one agent's part alone, copy it to a name that ends in .dpomdp",
    ),
)
_MISNOMERS = {".pomdp": "a .pomdp file has one agent", ".npz": "an .npz file takes no .gz"}
_LOOK = 5000  # characters


def name_of(path: FilePath) -> str:
    """In lower case, without .gz."""
    return os.path.basename(path).lower().removesuffix(".gz")


def refuse_foreign(path: FilePath, text: str) -> None:
    plain = re.sub("#.*", "", text[:_LOOK])
    for ending, mark, what, advice in _KINDS:
        if re.search(ending, name_of(path)) or (mark and re.search(mark, plain)):
            raise DecPomdpError(f"{path}: we do not read {what}. Instead, {advice}")


def check_writable(path: FilePath) -> None:
    """What we write under such a name, we would refuse to read."""
    check_name(path, "model")
    endings = [r"\.zsposg$", *(kind[0] for kind in _KINDS)]
    if any(re.search(ending, name_of(path)) for ending in endings):
        raise DecPomdpError(f"{path}: we do not write that format, but .dpomdp, .pomdp and .npz")


def warn_of_misnaming(path: FilePath) -> None:
    """For a .dpomdp file whose name promises another of our formats."""
    if reason := _MISNOMERS.get(os.path.splitext(name_of(path))[1]):
        warnings.warn(f"{path} is written in the .dpomdp format, since {reason}", stacklevel=5)
