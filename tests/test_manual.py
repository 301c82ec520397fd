"""The manual's examples run, and its links lead somewhere."""

import re

import pytest

from support import ROOT, lab, need

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(language, pages):
    return [
        block
        for page in pages
        for block in re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)
    ]


@pytest.mark.parametrize("text", blocks("toml", PAGES), ids=lambda text: text.split()[0])
def test_each_config_is_valid(project, text):
    project.config.write_text(text)
    (project.folder / "helpers.py").touch()
    assert project.json("config", "check")["warnings"] == []


def test_each_snippet_runs(project):
    for name in ("git", "rg", "jq"):
        need(name)
    wire = project.configure({"lab": lab()}, cli={"mode": "allowlist", "allow": ["git", "rg", "jq"]}).wire()
    snippets = blocks("python", [ROOT / "docs/snippets.md"])
    assert [wire.execute(code).get("error") for code in snippets] == [None] * 3


def test_each_link_leads_somewhere():
    links = [
        page.parent / target for page in PAGES for target in re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text())
    ]
    assert links and [link for link in links if not link.exists()] == []
