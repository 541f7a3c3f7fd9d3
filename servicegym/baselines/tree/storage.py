"""A rule's file: JSON that holds names and numbers, and no code."""

import json
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, StrictInt, model_validator

from servicegym.baselines.transfer import Signature
from servicegym.baselines.tree.nodes import MAX_DEPTH, Condition, Split, Tree, depth_of
from servicegym.common.decoding import read_bytes
from servicegym.common.files import to_json
from servicegym.common.formats import refuse_newer
from servicegym.common.parameters import LARGEST, Parameters, PositiveCount

FORMAT, VERSION = "servicegym rule", 1
MAX_BYTES = 256 * 2**20

Whole = Annotated[StrictInt, Field(ge=-LARGEST, le=LARGEST)]


class StoredSplit(Parameters):
    """`terms` gives the sign of one variable, or of two. A leaf is an action's number."""

    terms: Annotated[dict[str, Literal[1, -1]], Field(min_length=1, max_length=2)]
    at_least: Whole
    yes: "StoredSplit | Whole"
    no: "StoredSplit | Whole"


class RuleRecord(Parameters):
    """The file, apart from its format and version. `TreeRule` and `Signature` explain the fields.

    `action_sizes` are those of a MultiDiscrete action. `indexed` says that the env showed a state's
    index in place of its variables, and only then are there `states`.
    """

    env: str
    tree: StoredSplit | Whole
    value: float
    gap: float | None
    discount: float | None = None
    horizon: PositiveCount | None = None
    limits: str = ""
    notes: tuple[str, ...] = ()
    variables: Annotated[tuple[str, ...], Field(min_length=1)]
    actions: Annotated[tuple[str, ...], Field(min_length=1)]
    action_sizes: tuple[PositiveCount, ...] | None = None
    action_meaning: str | None = None
    indexed: bool = False
    numbered: bool = False
    kind: str | None = None
    count: PositiveCount | None = None
    states: list[list[Whole]] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(set(self.variables)) < len(self.variables):
            raise ValueError("two variables have the same name")
        if self.numbered and (len(self.variables) > 1 or self.states is not None):
            raise ValueError("numbered states have one variable, and no list")
        if self.action_sizes is not None and np.prod(self.action_sizes) != len(self.actions):
            raise ValueError("action_sizes must multiply to the number of actions")
        if self.states is not None and (
            len(self.states) != self.count or {*map(len, self.states)} != {len(self.variables)}
        ):
            raise ValueError("states must have `count` rows, with a number for each variable")
        if depth_of(self.read_tree()) > MAX_DEPTH:
            raise ValueError(f"the tree is deeper than {MAX_DEPTH}")
        return self

    def signature(self) -> Signature:
        states = None if self.states is None else np.array(self.states, dtype=np.int64)
        return Signature(self.variables, self.actions, self.numbered, self.kind, self.count, states)

    def read_tree(self) -> Tree:
        def read(node: StoredSplit | int) -> Tree:
            if isinstance(node, int):
                if not 0 <= node < len(self.actions):
                    raise ValueError(f"a leaf is {node}, which is not the number of an action")
                return node
            if unknown := node.terms.keys() - self.variables:
                raise ValueError(f"a test reads {min(unknown)!r}, which is no variable")
            terms = sorted(node.terms.items(), key=lambda term: -term[1])
            if terms[0][1] < 0:
                raise ValueError("a test must have a term with the sign 1")
            first, second = (self.variables.index(terms[at][0]) for at in (0, -1))
            sign = terms[-1][1] if len(terms) > 1 else 0
            return Split(
                Condition(first, second, sign, node.at_least), *map(read, (node.yes, node.no))
            )

        return read(self.tree)


def stored(tree: Tree, variables: tuple[str, ...]) -> dict[str, Any] | int:
    if isinstance(tree, int):
        return tree
    first, second, sign, threshold = tree.condition
    terms = {variables[first]: 1} | ({variables[second]: sign} if sign else {})
    sides = {"yes": stored(tree.yes, variables), "no": stored(tree.no, variables)}
    return {"terms": terms, "at_least": threshold, **sides}


def as_text(record: RuleRecord) -> str:
    document = {"format": FORMAT, "version": VERSION, **record.model_dump()}
    return to_json(document, indent=None if record.states else 2) + "\n"


def read_rule(path: Path) -> RuleRecord:
    content = read_bytes(path, MAX_BYTES, "it is no saved rule")
    try:
        document = json.loads(content)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is damaged, or is no saved rule: {error}") from None
    if not isinstance(document, dict) or document.pop("format", None) != FORMAT:
        raise ValueError(f'{path} is no saved rule: it lacks "format": "{FORMAT}"')
    version = document.pop("version", None)
    refuse_newer(path, version, VERSION)
    if version != VERSION:
        raise ValueError(f"{path} is damaged: it lacks its version")
    try:
        return RuleRecord.from_file(path, document)
    except RecursionError:
        raise ValueError(f"{path} is damaged: it is nested too deeply") from None
