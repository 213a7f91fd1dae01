"""Telling the files of pomdp-solve and SARSOP from others, and reading them for a model."""

from decpomdp.core.errors import DecPomdpError
from decpomdp.core.files import FilePath
from decpomdp.core.reading import is_kind
from decpomdp.envs.models.model import Model
from decpomdp.policies.graph import Graph
from decpomdp.policies.solvers.graph_files import read_graph
from decpomdp.policies.solvers.vector_files import read_alpha, read_sarsop
from decpomdp.policies.solvers.vectors import VectorPolicy

_BEGINNINGS = {".pg": r"\d", ".alpha": r"\d", ".policy": "<"}


def solver_suffix(path: object) -> str | None:
    """Return the suffix of a file that holds another solver's policy, and otherwise None."""
    return next(
        (suffix for suffix in _BEGINNINGS if is_kind(path, suffix, _BEGINNINGS[suffix])), None
    )


def read_solver_file(path: FilePath, model: Model) -> Graph | VectorPolicy:
    """Return the file's policy: as a controller, unless it meets too many beliefs for one."""
    if len(model.agents) > 1:
        raise DecPomdpError(
            f"{path}: this policy is for one agent, and the model has {len(model.agents)}"
        )
    if model.estimated:
        raise DecPomdpError(
            f"{path}: this policy numbers the states of the file that was solved, so give that "
            "file as the model, and not one that was sampled from an env"
        )
    table = model.flatten()
    if (suffix := solver_suffix(path)) == ".pg":
        return read_graph(path, table)
    vectors = (read_alpha if suffix == ".alpha" else read_sarsop)(path, table)
    try:
        policy = VectorPolicy(vectors, table)
    except DecPomdpError as error:
        raise DecPomdpError(f"{path}: {error}") from None
    return policy.equal_graph() or policy
