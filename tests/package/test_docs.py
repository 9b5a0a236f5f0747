"""The code in the README, the manual, the docstrings and the notebooks runs, and the package installs."""

import doctest
import importlib
import json
import pkgutil
import re
import subprocess
import sys

import pytest
from support import ROOT, code_of

import rwapg_jax

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def run(*command, cwd):
    result = subprocess.run(command, cwd=cwd, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr


def run_code(blocks, folder):
    """In a process of its own, with JAX's default settings. An unexpected failure to converge is an error."""
    prelude = [
        "import warnings, matplotlib, rwapg_jax",
        "matplotlib.use('Agg')",
        "warnings.simplefilter('error', rwapg_jax.ConvergenceWarning)",
    ]
    (folder / "page.py").write_text("\n".join(prelude + blocks), encoding="utf-8")
    run(sys.executable, "page.py", cwd=folder)


@pytest.mark.parametrize("page", list(filter(code_of, PAGES)), ids=lambda page: page.name)
def test_page(page, tmp_path):
    run_code(code_of(page), tmp_path)


@pytest.mark.optimised
@pytest.mark.parametrize("notebook", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda file: file.name)
def test_notebook(notebook, tmp_path):
    cells = json.loads(notebook.read_text(encoding="utf-8"))["cells"]
    run_code(["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"], tmp_path)


def test_docstrings():
    names = [module.name for module in pkgutil.walk_packages(rwapg_jax.__path__, "rwapg_jax.")]
    results = [doctest.testmod(importlib.import_module(name)) for name in names if "__main__" not in name]
    assert sum(result.attempted for result in results) > 0 and not any(result.failed for result in results)


def test_links_lead_somewhere_and_every_operator_is_in_the_table():
    for page in PAGES:
        for link in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text(encoding="utf-8")):
            assert (page.parent / link).exists(), f"{page.name}: {link}"
    table = (ROOT / "docs" / "operators.md").read_text(encoding="utf-8")
    assert [name for name in rwapg_jax.prox.__all__ if f"`{name}(" not in table] == ["Penalty"]


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_it_works_installed_outside_the_checkout(source, tmp_path):
    pip, target = (sys.executable, "-m", "pip"), f"git+{ROOT.as_uri()}"
    if source == "wheel":
        run(*pip, "wheel", "--no-deps", str(ROOT), cwd=tmp_path)
        (target,) = tmp_path.glob("*.whl")
    run(*pip, "install", "--no-deps", "--target", "site", str(target), cwd=tmp_path)
    code = "import os, rwapg_jax as rw; assert rw.__file__.startswith(os.getcwd()); "
    code += "assert rw.minimize(lambda x: (x - 1) ** 2, 0.0).converged"
    run(sys.executable, "-c", code, cwd=tmp_path / "site")
