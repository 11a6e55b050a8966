"""Run the examples, and the code in the README and the docs."""

import re
import runpy
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
EXAMPLES = sorted(set((ROOT / "examples").glob("*.py")) - {ROOT / "examples" / "output.py"})
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in page.read_text()
]


def cases(paths):
    """Competing risks share a worker with their own tests, so that the kernels compile once."""
    group = pytest.mark.xdist_group("competing")
    return [
        pytest.param(p, id=p.stem, marks=[group] * ("ClusteredCompetingRisks(" in p.read_text()))
        for p in paths
    ]


@pytest.mark.parametrize("path", cases(EXAMPLES))
def test_example(path, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(path.parent)
    runpy.run_path(str(path), run_name="__main__")
    assert "Saved" in capsys.readouterr().out
    assert next(tmp_path.glob("build/*.png")).stat().st_size > 10_000


def test_the_comparison_goes_on_without_scikit_survival(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT / "examples")
    monkeypatch.setitem(sys.modules, "sksurv.ensemble", None)
    runpy.run_path(str(ROOT / "examples" / "against_scikit_survival.py"))
    assert re.search("not installed.*Saved", capsys.readouterr().out, flags=re.DOTALL)


@pytest.mark.parametrize("page", cases(PAGES))
def test_page(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), flags=re.DOTALL))
    for peer in re.findall(r"^from (sksurv|lifelines)", code, flags=re.MULTILINE):
        pytest.importorskip(peer)  # `make test` installs them
    exec(compile(code, str(page), "exec"), {"__name__": "__main__"})
    printed = capsys.readouterr().out.split()
    for shown in re.findall(r"```\n\n```text\n(.*?)```", page.read_text(), flags=re.DOTALL):
        assert " ".join(shown.split()) in " ".join(printed)
