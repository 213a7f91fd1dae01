"""The policy of a set of alpha vectors: track the belief, and take the best vector's action.

A state is a seen part and a hidden part, with the index seen * hidden values + hidden. A vector
belongs to one seen part, and has a number for each hidden one (Ong, Png, Hsu and Lee, 2009).
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from decpomdp.core.arrays import Floats, Ints, offsets
from decpomdp.core.errors import DecPomdpError
from decpomdp.envs.models.tabular import TableModel
from decpomdp.policies.graph import END, Graph, controller
from decpomdp.policies.smallest import smallest
from decpomdp.policies.solvers.beliefs import BeliefFilter, Beliefs, normalised, sparse

TIE = 1e-12  # of the largest number; vectors so near to the best tie, and the first one wins
BELIEF_GRID = 2.0**40  # beliefs that agree to twelve decimals differ only by rounding
DENSE_SHARE = 0.05  # of nonzero probabilities, from which a dense product is faster
BLOCK_NUMBERS = 2**21  # in one block of beliefs, or of their values
MOST_BELIEFS = 100_000  # that are listed in search of a finite graph
MOST_NUMBERS = 20_000_000  # in those beliefs, their edges and their values: a second or two
LEVEL_NUMBERS = 5000  # what each further step of that search costs besides


class Vectors(NamedTuple):
    action: Ints  # [vector]
    seen: Ints  # [vector]
    values: Floats  # [vector, hidden part]


class VectorPolicy:
    """Alpha vectors in the model that they were made for."""

    horizon = math.inf

    def __init__(self, vectors: Vectors, model: TableModel) -> None:
        self.model = model
        self.filter = BeliefFilter(model)
        self.hidden = vectors.values.shape[1]
        order = np.argsort(vectors.seen, kind="stable")
        self.action = vectors.action[order]
        self._first = offsets(np.bincount(vectors.seen))  # [seen part + 1] its first vector
        self._values = [  # [seen part][hidden part, vector]
            np.ascontiguousarray(vectors.values[part].T)
            for part in np.split(order, self._first[1:-1])
        ]
        self._tie = TIE * max(vectors.values.max(), -vectors.values.min())
        self.most_rivals = int(np.diff(self._first).max())  # vectors of one seen part
        if len(self._values) > 1 and not self.filter.reveals(
            np.arange(len(model.states)) // self.hidden
        ):
            raise DecPomdpError(
                "its vectors are for a seen part of the state, which this model's observations do "
                "not tell; use the .pomdpx file that was solved"
            )

    def best(self, beliefs: Beliefs) -> Ints:
        """Find each belief's best vector. None may be empty."""
        seen = beliefs.indices[beliefs.indptr[:-1]] // self.hidden
        parts = beliefs.data, beliefs.indices % self.hidden, beliefs.indptr
        hidden = sparse(parts, len(seen), self.hidden)
        best = np.zeros(len(seen), np.int64)
        order = np.argsort(seen, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(seen[order])) + 1):
            part = seen[rows[0]]
            values = self._values[part]
            size = BLOCK_NUMBERS // max(values.shape) + 1
            for begin in range(0, len(rows), size):
                block = hidden[rows[begin : begin + size]]
                dense = block.nnz > DENSE_SHARE * math.prod(block.shape)
                worth = (block.toarray() if dense else block) @ values
                ties = worth >= worth.max(axis=1, keepdims=True) - self._tie
                best[rows[begin : begin + size]] = self._first[part] + ties.argmax(axis=1)
        return best

    def equal_graph(self) -> Graph | None:
        """Return this very policy as a controller, if it meets few enough distinct beliefs."""
        from scipy.sparse import vstack

        numbers: dict[bytes, int] = {}  # by rounded belief
        observations = self.filter.observations

        def numbered(beliefs: Beliefs) -> tuple[Ints, Beliefs]:
            """Return each belief's node, and the beliefs whose nodes are new."""
            known = len(numbers)
            nodes = np.array([numbers.setdefault(key, len(numbers)) for key in _keys(beliefs)], int)
            distinct, examples = np.unique(nodes, return_index=True)
            return nodes, beliefs[examples[distinct >= known]]

        starts, fresh = numbered(normalised(self.filter.first[self.filter.first_symbols]))
        actions, edges, spent = [], [], 0
        while count := fresh.shape[0]:
            spent += LEVEL_NUMBERS + count * (observations + self.most_rivals / 4)
            if spent > MOST_NUMBERS:
                return None
            actions.append(action := self.action[self.best(fresh)])
            edges.append(np.full((count, observations), END, np.int32))
            parent, seen = self.filter.possible(fresh, action)
            found = [fresh[:0]]
            size = BLOCK_NUMBERS // 8 // self.hidden + 1
            for begin in range(0, len(parent), size):
                rows, symbols = parent[begin : begin + size], seen[begin : begin + size]
                masses = self.filter.following(fresh[rows], action[rows], symbols)
                edges[-1][rows, symbols], new = numbered(normalised(masses))
                found.append(new)
                spent += masses.nnz
                if spent > MOST_NUMBERS or len(numbers) > MOST_BELIEFS:
                    return None
            fresh = vstack(found, format="csr")
        return self._controller(np.concatenate(actions), np.concatenate(edges), starts)

    def approximate_graph(self) -> Graph:
        """Return a controller with a node for each vector that it reaches.

        Probability flows through it step by step. An edge leads to the vector that is best for the
        first belief that takes it.
        """
        vectors, states = len(self.action), self.filter.states
        edges = np.full((vectors, self.filter.observations), END, np.int32)
        masses = self.filter.first[self.filter.first_symbols]
        nodes = starts = self.best(normalised(masses))
        met = sparse((vectors, states), vectors, states).astype(bool)
        while True:
            gather = np.ones(len(nodes)), (nodes, np.arange(len(nodes)))
            masses = sparse(gather, vectors, len(nodes)) @ masses
            if (more := met + masses.astype(bool)).nnz == met.nnz:
                return self._controller(self.action, edges, starts)
            met = more
            parent, seen = self.filter.possible(masses, self.action)
            masses = self.filter.following(masses[parent], self.action[parent], seen)
            masses.data = np.maximum(masses.data, 1e-100)  # so that no state is lost to underflow
            if len(unset := np.flatnonzero(edges[parent, seen] == END)):
                edges[parent[unset], seen[unset]] = self.best(normalised(masses[unset]))
            nodes = edges[parent, seen]

    def _controller(self, action: Ints, edges: Ints, starts: Ints) -> Graph:
        taken = edges != END
        edges = np.where(taken, edges, np.arange(len(edges))[:, None])
        return smallest(controller(action, edges, self.filter.start_of(starts)), taken)


def _keys(beliefs: Beliefs) -> list[bytes]:
    """Give beliefs keys that are equal if they have the same states and rounded probabilities."""
    pairs = np.column_stack([beliefs.indices, np.rint(beliefs.data * BELIEF_GRID)])
    data, bounds = pairs.tobytes(), (beliefs.indptr.astype(np.int64) * 16).tolist()
    return [data[begin:end] for begin, end in pairwise(bounds)]
