import re
import runpy
from pathlib import Path

ROOT = Path(__file__).parents[3]


def test_the_mass_chain_example_links_the_chain_from_model_and_data(capsys):
    runpy.run_path(str(ROOT / "examples/mass_chain.py"), run_name="__main__")
    printed = capsys.readouterr().out
    assert "continuous time: gamma 3.61" in printed
    assert printed.count("links: 1 to 0, 0 to 1, 2 to 1, 1 to 2, 3 to 2, 2 to 3\n") == 2


def test_the_method_pages_code_prints_what_it_says(capsys):
    page = (ROOT / "docs/method.md").read_text(encoding="utf-8")
    code = re.search(r"```python\n(.*?)```", page, re.DOTALL)[1]
    exec(code, {})
    assert capsys.readouterr().out.strip() == code.rpartition("# ")[2].strip()
