"""Reading and writing model files. docs/formats.md describes each format."""

import os
import re

from decpomdp.core.errors import DecPomdpError
from decpomdp.core.files import FilePath, check_name, plain_name
from decpomdp.core.reading import is_kind
from decpomdp.envs.formats import factored_npz, npz
from decpomdp.envs.formats.dpomdp import reader, writer
from decpomdp.envs.formats.pomdpx.reader import read_model as read_pomdpx
from decpomdp.envs.models.factored.model import FactoredModel
from decpomdp.envs.models.model import Model

NPZ_READERS: dict[str, npz.FormatReader] = {
    npz.FORMAT: (npz.VERSION, npz.build_model),
    factored_npz.FORMAT: (factored_npz.VERSION, factored_npz.build_model),
}

# Other tools' formats. One part of a toi-dpomdp set, such as x.toi-dpomdp.agent0, would otherwise
# load without a word as a whole model, though its teammates and shared rewards are in other files.
_FOREIGN_SUFFIX = re.compile(r"\.(pgmx|ndpomdp|toi-dpomdp(\.(?!d?pomdp$)\w+)?)$")


def read_model(path: FilePath) -> Model:
    """Read the model in a file. It is named after the file, unless the file stores a name."""
    if npz.is_npz(path):
        model, name = npz.read(path, NPZ_READERS)
    elif plain_name(path).endswith(".pomdpx") or is_kind(path, ".xml", "<"):
        model, name = read_pomdpx(path), None
    elif plain_name(path).endswith(".pg"):
        raise DecPomdpError(f"{path}: this is a policy graph of pomdp-solve, where a model belongs")
    else:
        _refuse_foreign(path)
        model, name = reader.read_model(path), None
    return model.named(name or os.path.basename(path))


def write_model(path: FilePath, model: Model) -> None:
    """Write the format that the file's name asks for. Only .npz keeps a model's factors."""
    if not os.fspath(path).lower().endswith(".npz"):
        check_name(path, "model")
        _refuse_foreign(path)
        if plain_name(path).endswith((".pomdpx", ".pg")):
            raise DecPomdpError(
                f"{path}: files with this suffix are read, but not written; save the model as a "
                ".dpomdp, .pomdp or .npz file"
            )
        writer.write(path, model.flatten())
    elif isinstance(model, FactoredModel):
        factored_npz.write(path, model)
    else:
        npz.write(path, model.flatten())


def _refuse_foreign(path: FilePath) -> None:
    if suffix := _FOREIGN_SUFFIX.search(plain_name(path)):
        raise DecPomdpError(
            f"{path}: {suffix[0]} files are not supported; a model is a .dpomdp, .pomdp, .mdp, "
            ".pomdpx or .npz file"
        )
