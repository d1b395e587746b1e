"""The code in the docs runs, and the API page is complete."""

import re
from pathlib import Path

import pytest
from helpers import largest, plain_solve

import mh2m_dolfinx
from mh2m_dolfinx import baselines, darcy

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def code(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))


@pytest.mark.parallel
@pytest.mark.parametrize("page", list(filter(code, PAGES)), ids=lambda page: page.name)
def test_code_runs(page, shared_folder, monkeypatch):
    monkeypatch.chdir(shared_folder)
    exec(code(page), names := {})
    if page.name == "README.md":
        expected = plain_solve(names["a"], names["L"], [names["bc"]])
        assert largest(names["uh"].x.array - expected.x.array) < 1e-8


def test_every_public_name_is_documented():
    page = (ROOT / "docs" / "api.md").read_text()
    names = [*mh2m_dolfinx.__all__, *baselines.__all__, *darcy.__all__]
    for name in ("LinearProblem", "MultiscaleProblem", "Solution", "Submeshes", "Trace", "Flux"):
        names += [member for member in dir(getattr(mh2m_dolfinx, name)) if member[0] != "_"]
    assert [name for name in names if not re.search(rf"[`. ]{name}\b", page)] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([\w./]+)(?:#[\w-]+)?\)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
