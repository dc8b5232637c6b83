import re

from click.testing import CliRunner

from gridloop.cli.main import main


def test_the_help_lists_every_command_once_in_the_order_of_use():
    text = CliRunner().invoke(main, ["--help"]).output.partition("Show this message")[2]
    assert re.findall(r"(?m)^(\w+):$", text) == ["Design", "Simulate", "Bench", "Watch"]
    listed = re.findall(r"(?m)^  (\w+)  ", text)
    assert sorted(listed) == main.list_commands(None)
    assert (listed[0], listed[-1]) == ("init", "report")
