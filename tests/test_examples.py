"""Every example and every code block of the manual runs, and the reference is current."""

import re
import runpy
import subprocess
import sys
from pathlib import Path

import matplotlib
import pytest

ROOT = Path(__file__).parent.parent
matplotlib.use("agg")


def each_file(*patterns):
    paths = sorted(path for pattern in patterns for path in ROOT.glob(pattern))
    return pytest.mark.parametrize("path", paths, ids=lambda path: path.name)


@each_file("examples/*.py")
def test_example_runs(path, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    if "__main__" in path.read_text(encoding="utf-8"):  # it starts processes, which import it
        monkeypatch.setenv("PYTHONPATH", str(ROOT))
        done = subprocess.run([sys.executable, path], capture_output=True, text=True)
        assert done.returncode == 0 and done.stdout, done.stderr
    else:
        runpy.run_path(str(path))
        assert capsys.readouterr().out


@each_file("README.md", "docs/*.md")
def test_page_runs_and_its_links_hold(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = path.read_text(encoding="utf-8"), {"__name__": path.stem}
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(block, names)
    for target in re.findall(r"\]\((?!http|#)([\w./-]+)", re.sub(r"`[^`]*`", "", text)):
        assert (path.parent / target).exists()


def test_the_reference_is_current(monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    script = [sys.executable, "-X", "utf8", ROOT / "docs" / "make_reference.py", "--check"]
    assert subprocess.run(script, cwd=ROOT).returncode == 0, "run python docs/make_reference.py"
