"""The manual's links lead somewhere, and its page on the Python API is true."""

import importlib
import re
import subprocess
import sys

import pytest

from tests.examples.console import ROOT, blocks
from tests.support.stack import Stack

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *sorted(ROOT.glob("examples/**/*.md"))]
API = ROOT / "docs" / "python.md"


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", page.read_text())
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_each_link_has_its_target(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_the_readme_leads_to_every_page():
    readme = PAGES[0].read_text()
    assert [page.name for page in ROOT.glob("docs/*.md") if f"docs/{page.name}" not in readme] == []


def test_each_listed_name_exists():
    rows = re.findall(r"(?m)^\| `([\w.]+)` \| (.*?) \|", API.read_text())
    assert len(rows) > 10
    for module, names in rows:
        assert set(re.findall(r"`(\w+)`", names)) <= set(dir(importlib.import_module(module))), module


@pytest.mark.campaign
def test_the_program_on_the_api_page(tmp_path):
    ((_, _, program),) = blocks(API)
    (tmp_path / ".hbw").symlink_to("state")
    with Stack(tmp_path):
        output = subprocess.check_output(
            [sys.executable, "-c", program], cwd=tmp_path, text=True, timeout=120
        )
    assert output == "NotFull done red\n"
