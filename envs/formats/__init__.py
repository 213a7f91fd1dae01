"""Model files. docs/formats.md describes each format."""

import os

from decpomdp.core.files import FilePath
from decpomdp.envs.formats import factored_npz, npz
from decpomdp.envs.formats.dpomdp import reader, writer
from decpomdp.envs.models.factored.model import FactoredModel
from decpomdp.envs.models.model import Model
from decpomdp.envs.models.tabular import TableModel

NPZ_READERS: dict[str, npz.Reader[Model]] = {
    npz.FORMAT: (npz.VERSION, npz.built),
    factored_npz.FORMAT: (factored_npz.VERSION, factored_npz.built),
}


def read_model(path: FilePath) -> Model:
    """The model in a file. It is named after the file, unless that holds a name."""
    if npz.is_npz(path):
        model, name = npz.read(path, NPZ_READERS)
    else:
        model, name = TableModel(*reader.read_model(path)), None
    return model.named(name or os.path.basename(path))


def write_model(path: FilePath, model: Model) -> None:
    """Write the format that the file's name asks for. Only .npz keeps a model's factors."""
    if not os.fspath(path).lower().endswith(".npz"):
        writer.write(path, model.flatten())
    elif isinstance(model, FactoredModel):
        factored_npz.write(path, model)
    else:
        npz.write(path, model.flatten())
