"""The manual's commands and code run as written, and its links lead somewhere."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import click
import pytest

from gridloop.cli.main import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.M | re.S)


def pages_with(language):
    return pytest.mark.parametrize(
        "page", [page for page in PAGES if blocks(page, language)], ids=lambda page: page.name
    )


def run(command, folder):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    result = subprocess.run(
        command, cwd=folder, env=os.environ | {"PATH": path}, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stdout + result.stderr


@pages_with("sh")
def test_shell_examples_run(page, tmp_path):
    run(["bash", "-euc", "\n".join(blocks(page, "sh"))], tmp_path)


@pages_with("python")
def test_python_examples_run(page, tmp_path):
    code = "\n".join(blocks(page, "python"))
    (tmp_path / "test_page.py").write_text(code)
    run(
        [sys.executable, *(["-m", "pytest"] if "def test_" in code else []), "test_page.py"],
        tmp_path,
    )


@pages_with("console")
def test_commands_that_need_a_bench_at_least_parse(page):
    for line in re.findall(r"^\$ gridloop (.*)", "\n".join(blocks(page, "console")), re.M):
        name, *arguments = shlex.split(line, comments=True)
        command = main.get_command(click.Context(main), name)
        assert command.make_context(name, arguments).params


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
