"""The code in the docs runs, their links lead somewhere, and the reference is whole."""

import re
import sys
from pathlib import Path
from types import ModuleType

import pytest

import servicegym as sg
from servicegym import agents
from servicegym.cli import app

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def name_of(page):
    return str(page.relative_to(ROOT))


def code_of(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


@pytest.mark.parametrize("page", [page for page in PAGES if code_of(page)], ids=name_of)
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    module = ModuleType("docs_page")
    monkeypatch.setitem(sys.modules, module.__name__, module)
    for block in code_of(page):
        exec(compile(block, name_of(page), "exec"), vars(module))


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https?:)([^)]+)\)", page.read_text(encoding="utf-8")):
        file, _, anchor = target.partition("#")
        linked = page.parent / file if file else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_reference_names_everything_that_is_public():
    text = (ROOT / "docs/reference.md").read_text(encoding="utf-8")
    names = [f"sg.{name}" for name in sg.__all__ if getattr(sg, name)]
    names += [f"agents.{name}" for name in agents.__all__]
    names += [f"servicegym {command.name}" for command in app.registered_commands]
    assert [name for name in names if f"`{name}" not in text] == []
