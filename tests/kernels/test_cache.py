"""The cache of compiled kernels: fresh after an upgrade, and never the cause of a failure."""

import ast
import errno
import importlib.util
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import dynhaz
from dynhaz.kernels.compiler import kernel
from dynhaz.kernels.sources import sources_of

PACKAGE = Path(dynhaz.__file__).parent


@pytest.mark.slow
def test_a_change_to_a_helper_alone_reaches_the_kernel(tmp_path):
    copy = tmp_path / "dynhaz"
    for folder in ("kernels", "support"):
        shutil.copytree(
            PACKAGE / folder, copy / folder, ignore=shutil.ignore_patterns("__pycache__")
        )
    (copy / "__init__.py").touch()
    (copy / "middle.py").write_text(
        "from dynhaz.kernels.compiler import helper\nfrom dynhaz.constant import K\n"
        "@helper\ndef scaled(x): return K * x\n"
    )
    (copy / "top.py").write_text(
        "from dynhaz.kernels.compiler import kernel\nfrom dynhaz.middle import scaled\n"
        "@kernel\ndef run(x): return scaled(x)\n"
    )

    def result(before=""):
        code = f"from dynhaz.top import run; {before}print(run(1), len(run.stats.cache_hits))"
        environment = os.environ | {"PYTHONPATH": str(tmp_path)}
        return subprocess.check_output(
            [sys.executable, "-B", "-c", code], cwd=tmp_path, env=environment, text=True
        ).split()

    (copy / "constant.py").write_text("K = 2")
    assert result() == ["2", "0"]
    # This process is still running the old code when the upgrade arrives.
    assert result("open('dynhaz/constant.py', 'w').write('K = 3'); ") == ["2", "1"]
    assert result() == ["3", "0"]
    assert len(list(tmp_path.rglob("*.nbc"))) <= 1


def parsed_imports(module):
    for node in ast.walk(ast.parse(Path(importlib.util.find_spec(module).origin).read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level
            for name in (f"{node.module}.{alias.name}" for alias in node.names):
                yield name if name in sys.modules else node.module


def test_the_sources_of_every_kernel_are_those_that_the_parser_finds():
    marks = {"@kernel", "@exact_kernel", "@vector_kernel", "@built_in"}
    marked = [p for p in PACKAGE.rglob("*.py") if marks & {*p.read_text().split()}]
    assert len(marked) > 10
    for path in marked:
        module = ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)
        found, waiting = set(), {module}
        while waiting:
            found.add(name := waiting.pop())
            waiting |= {each for each in parsed_imports(name) if each.startswith("dynhaz")} - found
        assert sources_of(module) == found
    assert "dynhaz.kernels.tiles" in sources_of("dynhaz.cox.kernels.products")


@pytest.fixture
def new_kernel(tmp_path, monkeypatch):
    """Return a function that defines one kernel again, as a new process would."""
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))

    def twice(x):
        return 2 * x

    twice.__module__ = "dynhaz.kernels.compiler"
    return lambda: kernel(twice)


DAMAGE = {
    "empty": lambda content: b"",
    "cut short": lambda content: content[:200],
    "one bit": lambda content: content[:900] + bytes([content[900] ^ 1]) + content[901:],
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_file_costs_one_compile(new_kernel, tmp_path, damage):
    new_kernel()(1)
    (path,) = tmp_path.rglob("*.nbc")
    path.write_bytes(DAMAGE[damage](path.read_bytes()))
    for hits in (0, 1):
        twice = new_kernel()
        assert (twice(3), len(twice.stats.cache_hits)) == (6, hits)


def test_each_signature_has_its_own_code(new_kernel):
    for hits in (0, 2):
        twice = new_kernel()
        assert (twice(3), twice(0.25), len(twice.stats.cache_hits)) == (6, 0.5, hits)


def test_a_full_disk_costs_a_compile_and_leaves_nothing(new_kernel, tmp_path, monkeypatch):
    def fill_up(path, content):
        path.touch()
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", fill_up)
    assert new_kernel()(3) == 6
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]
