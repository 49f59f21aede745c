"""Finding one's way to a command."""

from importlib.metadata import version

import pytest

from hbw.cli import main


@pytest.mark.parametrize("words", [[], ["help"], ["help", "help"], ["--help"]])
def test_help_lists_the_commands(words, capsys):
    assert main(words) == 0
    assert "emergency stop" in capsys.readouterr().out


def test_help_for_one_command(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["help", "store"])
    assert capsys.readouterr().out.startswith("usage: hbw store")


@pytest.mark.parametrize(
    ("words", "advice"),
    [
        (["retreive", "red"], "did you mean `hbw retrieve`"),
        (["STOP"], "did you mean `hbw stop`"),
        (["help", "stauts"], "did you mean `hbw status`"),
        (["xyzzy"], "see `hbw --help`"),
    ],
)
def test_a_mistyped_command_gets_a_suggestion_and_does_not_run(words, advice, capsys):
    assert main(words) == 2
    assert advice in capsys.readouterr().err


def test_the_version_is_that_of_our_own_distribution(capsys):
    assert main(["--version"]) == 0
    assert capsys.readouterr().out == f"hbw {version('hbw-stack')}\n"
