"""A model's expressions, rewritten for one scenario of many that share a policy."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace

from ocp.model.language.expression import Node, apply, names_in, number, symbol, walk
from ocp.model.language.scope import CONSTANT, Formula
from ocp.model.problem import Problem
from ocp.model.structure import Model


def _derived(model: Model) -> Iterator[tuple[str, Node]]:
    """The definitions and the delayed terms, each with what it uses, which comes before it."""
    constant = {name for name in model.definitions if model.scope.kinds_behind(name) <= CONSTANT}
    yield from ((name, f.node) for name, f in model.definitions.items() if name in constant)
    for title, lag in model.lags.items():
        yield title, apply("+", symbol(lag.name), lag.delay)
    yield from ((name, f.node) for name, f in model.definitions.items() if name not in constant)


def varying_names(problem: Problem, inputs: Iterable[str]) -> set[str]:
    """What differs between scenarios: the states, the `inputs`, and all that follows from them."""
    model = problem.model
    found = {*problem.states, *(member for name in inputs for member in problem.members(name))}
    following = [
        (name, formula.node)
        for name, formula in model.parameters.items()
        if problem.follows(name) and name not in model.decided
    ]
    for name, node in (*following, *_derived(model)):
        if found.intersection(names_in(node)):
            found.add(name)
    for lag in model.delayed_series.values():
        if found.intersection(names_in(lag.delay)):
            raise lag.entry.error(
                f"--robust does not support an uncertain delay of the series {lag.name}",
                "fix the delay, with --set",
            )
    return found


class Copy:
    """Gives the `varying` names the values of `problem`, or else new names that end in `tag`.

    What does not vary stays the very same node, so that all scenarios share it.
    """

    def __init__(self, problem: Problem, varying: set[str], tag: str) -> None:
        model = problem.model
        self.problem = problem
        self.tag = tag
        self._done: dict[Node, Node] = {}
        self._names = {
            name: symbol(name + tag) for name in (*problem.states, *model.lags) if name in varying
        }
        for name, formula in model.parameters.items():
            if name in varying:
                is_open = name in model.follows_decided and problem.follows(name)
                value = number(problem.parameters[name])
                self._names[name] = self.node(formula.node) if is_open else value
        for name, node in _derived(model):
            if name in varying and name in model.definitions:
                self._names[name] = self.node(node)

    def node(self, root: Node) -> Node:
        done = self._done
        for node in walk(root, done):
            if node.op == "name":
                done[node] = self._names.get(node.name, node)
            else:
                args = tuple(done[arg] for arg in node.args)
                done[node] = node if args == node.args else apply(node.op, *args)
        return done[root]

    def __call__(self, formula: Formula) -> Formula:
        return replace(formula, node=self.node(formula.node))
