"""A plain reader of Cassandra's format: token by token, into dense arrays."""

import re

import numpy as np
import pytest

SECTIONS = ("discount", "values", "states", "actions", "observations", "start")


def plain_pomdp(text):
    """Return the start, T[a, s, s'], O[a, s', o], the expected rewards [a, s] and the discount."""
    tokens = re.findall(r':|[^\s:"]+', re.sub("#.*", "", text))[::-1]  # pop() takes the next
    header = {}
    while tokens[-1] not in "TOR" or tokens[-2] != ":":
        key = tokens.pop()
        key += "" if tokens[-1] == ":" else " " + tokens.pop()
        tokens.pop()
        header[key] = []
        while tokens[-1] not in SECTIONS and tokens[-2] != ":":
            header[key].append(tokens.pop())
    states, actions, observations = (
        [*map(str, range(int(words[0])))] if len(words) == 1 and words[0].isdigit() else words
        for words in (header["states"], header["actions"], header["observations"])
    )

    def index(word, names):
        return slice(None) if word == "*" else names.index(word) if word in names else int(word)

    start = np.ones(len(states))
    given = header.get("start", ["uniform"])
    if len(given) == len(states) and given[0][0].isdigit():
        start = np.array(given, float)
    elif given != ["uniform"] or "start include" in header:
        start[:] = 0
        start[[index(state, states) for state in header.get("start include", given)]] = 1
    start[[index(state, states) for state in header.get("start exclude", [])]] = 0
    start /= start.sum()

    axes = {"T": [actions, states, states], "O": [actions, states, observations]}
    axes["R"] = [*axes["T"], observations]
    tables = {
        key: np.zeros([*map(len, axes[key])], np.float32 if key == "R" else float) for key in axes
    }
    while tokens:
        key = tokens.pop()
        place = []
        while tokens[-1] == ":" and len(place) < len(axes[key]):
            tokens.pop()
            place.append(index(tokens.pop(), axes[key][len(place)]))
        shape = tables[key].shape[len(place) :]
        if tokens[-1] in ("uniform", "identity", "reset"):
            block = {"uniform": 1 / shape[-1], "identity": np.eye(shape[-1]), "reset": start}[
                tokens.pop()
            ]
        else:
            block = np.reshape([float(tokens.pop()) for _ in range(int(np.prod(shape)))], shape)
        tables[key][tuple(place)] = block
    transitions, emissions = (tables[key] / tables[key].sum(axis=-1, keepdims=True) for key in "TO")
    sign = -1 if header["values"] == ["cost"] else 1
    rewards = sign * np.einsum("ast,ato,asto->as", transitions, emissions, tables["R"])
    return start, transitions, emissions, rewards, float(header.get("discount", [1])[0])


def assert_reads_as(model, text):
    """Assert that the model is the one that the plain reader finds in the text."""
    start, transitions, emissions, rewards, discount = plain_pomdp(text)
    assert (model.start, model.discount) == (pytest.approx(start), discount)
    np.testing.assert_allclose(model.expected_rewards, rewards, rtol=1e-6, atol=1e-6)
    for action, (transition, emission) in enumerate(zip(transitions, emissions, strict=True)):
        np.testing.assert_allclose(
            model.transition_matrix(action).toarray(), transition, atol=1e-12
        )
        reached = transition.any(axis=0)
        found = model.observation_matrix(action).toarray()
        np.testing.assert_allclose(found[reached], emission[reached], atol=1e-12)
