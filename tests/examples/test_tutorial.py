import re
import shutil

import pytest

from tests.examples.console import ROOT, blocks

BLOCKS = blocks(ROOT / "docs/tutorial.md")
SECOND_TANK = next(number for number, (before, _, _) in enumerate(BLOCKS) if "`shield.py`" in before)


@pytest.mark.campaign
@pytest.mark.parametrize(
    ("part", "commands"),
    [(BLOCKS[:SECOND_TANK], 9), (BLOCKS[SECOND_TANK:], 4)],
    ids=["script", "shield"],
)
def test_the_tutorial_does_what_it_says(console, part, commands):
    shutil.copy(ROOT / "examples/ask.py", console.folder)
    shutil.copytree(ROOT / "examples/level", console.folder / "level")
    for before, language, content in part:
        if language == "console":
            console.play(content)
            continue
        file = console.folder / re.findall(r"`(\w+\.py)`", before)[-1]
        if language == "diff":
            lines = content.splitlines(keepends=True)
            removed, added = ("".join(line[1:] for line in lines if line[0] != sign) for sign in "+-")
            assert removed in file.read_text()
            content = file.read_text().replace(removed, added)
        file.write_text(content)
    assert console.commands_run == commands
