"""A tree in words, and as Python. Names are users' text, so they are never written out raw."""

import builtins
import keyword
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from servicegym.baselines.transfer import Signature
from servicegym.baselines.tree.nodes import Condition, Split, Tree, conditions, depth_of
from servicegym.common.text import printable

_INDENT = "    "
_RESERVED = {"obs", "policy", "STATES", *vars(builtins)}

Branch = tuple[Condition | None, bool, Tree]
"""A condition, whether it is to hold or to fail, and what follows. The last has no condition."""


def one_line(name: str) -> str:
    return " ".join(printable(name).split())


def action_name(signature: Signature, action: int) -> str:
    name = one_line(signature.actions[action])
    return f"action {name}" if name.isdigit() or not name else name


def in_words(tree: Tree, signature: Signature) -> str:
    if isinstance(tree, int):
        return f"always:  {action_name(signature, tree)}"
    names = [one_line(name) for name in signature.variables]

    def leaf(action: int) -> str:
        return action_name(signature, action)

    def test(condition: Condition, holds: bool) -> str:
        return _test(condition, holds, names, "−", "≥", "≤")

    return "\n".join(_lines(tree, test, leaf, "else if", inline=True))


def as_python(tree: Tree, signature: Signature, indexed: bool, sizes: Sequence[int] | None) -> str:
    """`sizes` are those of a MultiDiscrete action. The source is ASCII, and its first two lines,
    where Python looks for an encoding, hold no names."""
    names = _identifiers(signature.variables)

    def leaf(action: int) -> str:
        chosen = np.array(np.unravel_index(action, sizes)).tolist() if sizes else action
        return f"return {chosen}  # {ascii(signature.actions[action])[1:-1]}"

    def test(condition: Condition, holds: bool) -> str:
        return _test(condition, holds, names, "-", ">=", "<=")

    used = sorted({v for each in conditions(tree) for v in (each.first, each.second)})
    state, table = "obs", []
    if signature.states is not None:
        state = "STATES[int(obs)]"
        rows = (f"{_INDENT}{tuple(row)}," for row in signature.states.tolist())
        table = ["", "", "STATES = [", *rows, "]"]
    body = ['"""The action for one observation."""']
    read = "obs" if signature.numbered and indexed else state + "[{}]"
    body += [f"{names[v]} = int({read.format(v)})" for v in used]
    body += _lines(tree, test, leaf, "elif", inline=False)
    return "\n".join(["def policy(obs):", *(_INDENT + line for line in body), *table, ""])


def _lines(
    tree: Tree,
    test: Callable[[Condition, bool], str],
    leaf: Callable[[int], str],
    else_if: str,
    inline: bool,
) -> Iterator[str]:
    """If `inline`, an action stands on the line of its test."""
    if isinstance(tree, int):
        yield leaf(tree)
        return
    for place, (condition, holds, then) in enumerate(_branches(tree)):
        head = (
            "else:"
            if condition is None
            else f"{else_if if place else 'if'} {test(condition, holds)}:"
        )
        if inline and isinstance(then, int):
            yield f"{head}  {leaf(then)}"
        else:
            yield head
            yield from (_INDENT + line for line in _lines(then, test, leaf, else_if, inline))


def _branches(tree: Tree) -> Iterator[Branch]:
    """The shorter side of each split comes first, so that the longer one goes on as "else if".
    Two tests on one quantity name its two ends, and leave the middle to "else"."""
    previous: tuple[object, bool] | None = None
    while isinstance(tree, Split):
        quantity, longer = tree.condition[:3], depth_of(tree.yes) - depth_of(tree.no)
        holds = longer < 0 or (longer == 0 and previous != (quantity, True))
        yield tree.condition, holds, tree.yes if holds else tree.no
        tree, previous = tree.no if holds else tree.yes, (quantity, holds)
    yield None, True, tree


def _test(
    condition: Condition, holds: bool, names: Sequence[str], minus: str, least: str, most: str
) -> str:
    first, second, sign, threshold = condition
    other = f" {'+' if sign > 0 else minus} {names[second]}" if sign else ""
    bound = str(threshold if holds else threshold - 1).replace("-", minus)
    return f"{names[first]}{other} {least if holds else most} {bound}"


def _identifiers(variables: Sequence[str]) -> list[str]:
    """Each variable's own name if that is a harmless identifier, and otherwise its place."""
    return [
        name
        if name.isascii()
        and name.isidentifier()
        and not (keyword.iskeyword(name) or name in _RESERVED or name.startswith("_"))
        else f"_{place}"
        for place, name in enumerate(variables)
    ]
