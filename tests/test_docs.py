"""Every example in the README and the docs runs, a page at a time, and every link holds."""

import re
import runpy
import shutil
import sys
from pathlib import Path

import pytest
import yaml

from tests.support import cli

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
# An example that needs what a test cannot have, such as a cluster, is fenced as ```py.
EXAMPLES = {p: re.findall(r"^```python\n(.*?)^```", p.read_text(), re.M | re.S) for p in PAGES}
STUDIES = {
    f"{page.name}-{i}": (page, text)
    for page in PAGES
    for i, text in enumerate(re.findall(r"^```yaml\n(.*?)^```", page.read_text(), re.M | re.S))
}
PLAIN_STUDY = """problem:
  limit_state: 3 - x
  inputs:
    x: {dist: normal, mean: 0, std: 1}
"""
# What the examples leave to the reader to write.
NAMED_FILES = {
    "frame.inp.tpl": "{{R}}",
    "frame.py": "print('margin =', float(open('frame.inp').read()) - 200)",
    "models.py": "def coarse(x):\n    return 3.2 - x",
    "parts.py": """
import torchrel as tr

class Net(tr.LinearSVM):
    def __init__(self, width):
        super().__init__()

class Rotation(tr.PCN):
    pass
""",
}


@pytest.mark.parametrize("page", [p for p in PAGES if EXAMPLES[p]], ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    script = tmp_path / "example.py"
    script.write_text("\n".join(EXAMPLES[page]))
    runpy.run_path(str(script))


@pytest.mark.parametrize(("page", "text"), STUDIES.values(), ids=STUDIES)
def test_studies_run(page, text, tmp_path, monkeypatch):
    """To the end, if that is quick. A fragment joins its page's first study, or a plain one."""
    monkeypatch.chdir(tmp_path)
    shutil.copy(ROOT / "configs" / "tie_rod.yaml", tmp_path)
    for name, content in NAMED_FILES.items():
        (tmp_path / name).write_text(content)
    text = text.replace('"./frame"', f"'{sys.executable}', -S, frame.py")
    text = text.replace("workers: 8", "workers: 2")
    keys = yaml.safe_load(text).keys()
    if sweep := keys & {"problems", "studies"}:
        text = re.sub(r"(?m)^seeds: .*\n", "", text)
    elif "problem" not in keys:
        first = next(own for where, own in STUDIES.values() if where == page)
        depth = 2 if "dist:" in text else 1 if "guide" in keys else 0
        base = first if first.startswith("problem:") else PLAIN_STUDY
        text = base + re.sub(r"(?m)^(?=.)", "  " * depth, text)
    budget = 12 if "frame.py" in text else 70 if sweep or "dist: process" in text else None
    Path("example.yaml").write_text(f"{text}max_calls: {budget}\n" if budget else text)
    done = cli("sweep", "example.yaml", "--out", "out") if sweep else cli("run", "example.yaml")
    assert done.exit_code in ((0, 3) if budget else (0,)), done.output
    assert "calls" in done.stdout


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_hold(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
