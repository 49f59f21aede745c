import re
import shutil

from tests.examples.console import ROOT, blocks


def test_the_tutorial_does_what_it_says(console):
    shutil.copy(ROOT / "examples/ask.py", console.folder)
    for before, language, content in blocks(ROOT / "docs/tutorial.md"):
        if language == "console":
            console.play(content)
            continue
        file = console.folder / re.findall(r"`(\w+\.py)`", before)[-1]
        if language == "diff":
            removed, added = (line[1:] for line in content.splitlines())
            assert removed in file.read_text()
            content = file.read_text().replace(removed, added)
        file.write_text(content)
    assert console.commands_run == 7
