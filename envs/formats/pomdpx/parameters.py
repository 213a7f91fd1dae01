"""The <Parameter> element: a function's numbers, as a list of entries or as a decision diagram.

Both fill a table with an axis for each parent, and then one for each variable that is drawn. What
is not given is 0, and a later entry overrides an earlier one.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from decpomdp.core.arrays import Floats
from decpomdp.core.errors import DecPomdpError, unknown
from decpomdp.core.xml_files import MOST_DEPTH, Element
from decpomdp.envs.formats.dpomdp.syntax import parse_number
from decpomdp.envs.formats.pomdpx.variables import Variable

_BRANCHES = ("Node", "SubDAG", "Terminal")
_SUBDAG_ATTRIBUTES = {
    "deterministic": ("var", "val"),
    "persistent": ("var",),
    "uniform": ("var",),
    "template": ("idref",),
}


def table_of(parameter: Element, parents: Sequence[Variable], drawn: Sequence[Variable]) -> Floats:
    """Read a conditional distribution, or a reward if nothing is drawn."""
    axes = [*parents, *drawn]
    table = np.zeros([variable.size for variable in axes])
    kind = parameter.attributes.get("type", "TBL").strip()
    if kind.upper() == "TBL":
        parameter.allow("Entry", attributes=["type"])
        for entry in parameter.children:
            _enter(entry, table, axes, len(parents))
    elif kind.upper() == "DD":
        parameter.allow("DAG", "SubDAGTemplate", attributes=["type"])
        table[...] = _Diagram(parameter, axes).below(parameter.one("DAG"))
    else:
        raise parameter.error(f"parameters of type {kind!r:.60} are not read, only TBL and DD")
    return table


def _enter(entry: Element, table: Floats, axes: Sequence[Variable], parents: int) -> None:
    """Enter numbers that run through the values at each -, and repeat for those at each *."""
    entry.allow("Instance", "ProbTable", "ValueTable")
    instance, data = entry.one("Instance"), entry.one("ProbTable", "ValueTable")
    words = instance.words()
    if len(words) != len(axes):
        names = " ".join(variable.name for variable in axes)
        raise instance.error(
            f"<Instance> needs {len(axes)} values, for {names!r:.200}, but has {len(words)}"
        )
    pairs = list(zip(words, axes, strict=True))
    with instance.blamed():
        cells = tuple(
            slice(None) if word in ("*", "-") else variable.index[word] for word, variable in pairs
        )
    shape = [variable.size if word == "-" else 1 for word, variable in pairs if word in ("*", "-")]
    listed = [variable.size for word, variable in pairs if word == "-"]
    numbers = data.words()
    keyword = numbers[0].lower() if len(numbers) == 1 and len(axes) > parents else None
    with data.blamed():
        if keyword == "uniform":
            spread = [variable.size for word, variable in pairs[parents:] if word in ("*", "-")]
            if not spread:
                raise DecPomdpError("'uniform' needs a - for the variable that is drawn")
            table[cells] = 1 / math.prod(spread)
        elif keyword == "identity":
            if len(listed) != 2 or listed[0] != listed[1]:
                raise DecPomdpError("'identity' needs a - for just two variables, of one size")
            table[cells] = np.eye(listed[0]).reshape(shape)
        elif len(numbers) == math.prod(listed):
            table[cells] = np.reshape([*map(parse_number, numbers)], shape)
        else:
            raise DecPomdpError(
                f"<{data.tag}> needs {math.prod(listed):,} numbers, one for each combination of "
                f"the values at a -, but has {len(numbers):,}: {' '.join(numbers[:8])!r:.80}"
            )


class _Diagram:
    """Reads parts of a diagram as arrays, with a length of 1 on the axes that they do not test."""

    def __init__(self, parameter: Element, axes: Sequence[Variable]) -> None:
        self.axes = axes
        self.axis = {variable.name: axis for axis, variable in enumerate(axes)}
        self.templates: dict[str, Element] = {}
        for template in parameter.all("SubDAGTemplate"):
            if self.templates.setdefault(template.attribute("id"), template) is not template:
                raise template.error(f"a second template is called {template.attribute('id')!r}")
        self.finished: dict[str, Floats] = {}  # by template

    def below(self, holder: Element, depth: int = 0) -> Floats:
        """Read what a <DAG>, an <Edge> or a <SubDAGTemplate> holds."""
        attributes = {"Edge": ["val"], "SubDAGTemplate": ["id"]}.get(holder.tag, [])
        holder.allow(*_BRANCHES, attributes=attributes)
        element = holder.one(*_BRANCHES)
        if depth > MOST_DEPTH:
            raise element.error("this diagram has no end: a template may be part of itself")
        with element.blamed():
            if element.tag == "Terminal":
                return np.full([1] * len(self.axes), parse_number(" ".join(element.words())))
            return (self._node if element.tag == "Node" else self._shorthand)(element, depth + 1)

    def _node(self, node: Element, depth: int) -> Floats:
        node.allow("Edge", attributes=["var"])
        axis = self._axis_of(node.attribute("var"))
        table = self._along(axis, np.zeros(self.axes[axis].size))
        met = set[int]()
        for edge in node.children:
            with edge.blamed():
                value = self.axes[axis].index[edge.attribute("val")]
            if value in met:
                raise edge.error(f"a second edge has the value {edge.attribute('val')!r}")
            met.add(value)
            branch = self.below(edge, depth)
            if table.shape != (shape := np.broadcast_shapes(table.shape, branch.shape)):
                table = np.broadcast_to(table, shape).copy()
            cells: Any = (*[slice(None)] * axis, value)
            table[cells] = np.broadcast_to(branch, shape)[cells]
        return table

    def _shorthand(self, element: Element, depth: int) -> Floats:
        kind = element.attribute("type").lower()
        if kind not in _SUBDAG_ATTRIBUTES:
            raise unknown("type of <SubDAG>", kind, _SUBDAG_ATTRIBUTES)
        element.allow(attributes=["type", *_SUBDAG_ATTRIBUTES[kind]])
        if kind == "template":
            if (name := element.attribute("idref")) not in self.templates:
                raise unknown("template", name, self.templates)
            if name not in self.finished:
                self.finished[name] = self.below(self.templates[name], depth)
            return self.finished[name]
        axis = self._axis_of(element.attribute("var"))
        variable = self.axes[axis]
        values = self._along(axis, np.arange(variable.size, dtype=float))
        if kind == "uniform":
            return np.full_like(values, 1 / variable.size)
        if kind == "deterministic":
            return np.asarray(values == variable.index[element.attribute("val")], float)
        if variable.previous not in self.axes or variable.previous is None:
            raise DecPomdpError("'persistent' needs a vnameCurr whose vnamePrev is a parent")
        return np.asarray(values == self._along(self.axis[variable.previous.name], values), float)

    def _axis_of(self, name: str) -> int:
        if name not in self.axis:
            raise unknown("variable of this function", name, self.axis)
        return self.axis[name]

    def _along(self, axis: int, numbers: Floats) -> Floats:
        return numbers.reshape([-1 if other == axis else 1 for other in range(len(self.axes))])
