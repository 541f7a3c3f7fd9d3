"""The rules on the envs' pages, followed word by word, have the gaps that the pages give."""

import re
from pathlib import Path

import pytest

import servicegym as sg

PAGES = ("release", "two-server-release", "two-class-release", "two-class-release-partial")
PAGES += ("learning", "pool", "criss-cross")


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES)
def test_the_printed_rule_has_the_printed_gap(page):
    text = (Path(__file__).parents[3] / f"docs/envs/{page}.md").read_text(encoding="utf-8")
    name = f"servicegym/{text.split()[1]}"
    words, gap = re.search(
        r"^```text\n(if .*?)\n([\d.]+%) from optimal", text, re.S | re.M
    ).groups()
    mdp = sg.tables(name)
    words = re.sub(r":  (.*)", lambda leaf: f": return {mdp.actions.index(leaf[1])}", words)
    for ours, python in (("else if", "elif"), ("≥", ">="), ("≤", "<="), ("−", "-"), ("\n", "\n ")):
        words = words.replace(ours, python)
    names = {}
    exec(f"def follow({', '.join(mdp.variables)}):\n {words}", names)
    actions = [names["follow"](*state) for state in mdp.states.tolist()]
    assert f"{sg.evaluate(name, actions).gap:.2%}" == gap
