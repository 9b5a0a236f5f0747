"""Hooks for MkDocs. They add the README, the notebooks and the reference as pages, and typeset formulas as
MathML, so that the site loads nothing from elsewhere."""

import html
import importlib
import inspect
import json
import logging
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
MODULES = ["", ".prox", ".losses", ".schedules", ".experiments", ".interop.jaxopt", ".interop.sklearn"]
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def _output(output):
    data = output.get("data", {})
    if "image/png" in data:
        return f"![A plot from the code above](data:image/png;base64,{''.join(data['image/png']).strip()})"
    text = "".join(output.get("text", data.get("text/plain", "")))
    return f"```text\n{text.rstrip()}\n```"


def _notebook(file):
    """With the outputs that are stored in it."""
    blocks = []
    for cell in json.loads(file.read_text(encoding="utf-8"))["cells"]:
        source = "".join(cell["source"])
        blocks.append(
            source.replace("../docs/", "../")
            if cell["cell_type"] == "markdown"
            else f"```python\n{source}\n```"
        )
        blocks += map(_output, cell.get("outputs", []))
    return "\n\n".join(blocks)


def _reference(module):
    names = [name for name in module.__all__ if not inspect.ismodule(getattr(module, name))]
    entries = [f"::: {getattr(module, name).__module__}.{name}" for name in names]
    return "\n\n".join([f"# {module.__name__}", inspect.getdoc(module), *entries])


def on_files(files, config):
    pages = {"index.md": (ROOT / "README.md").read_text(encoding="utf-8").replace("](docs/", "](")}
    pages["index.md"] = pages["index.md"].replace("](CHANGELOG.md)", "](changelog.md)")
    pages["changelog.md"] = (ROOT / "CHANGELOG.md").read_text(encoding="utf-8")
    pages |= {f"notebooks/{file.stem}.md": _notebook(file) for file in ROOT.glob("notebooks/*.ipynb")}
    for suffix in MODULES:
        pages[f"reference/{suffix[1:] or 'rwapg_jax'}.md"] = _reference(
            importlib.import_module("rwapg_jax" + suffix)
        )
    for path, content in pages.items():
        files.append(File.generated(config, path, content=content))
    return files


def on_page_markdown(markdown, **_):
    return re.sub(r"\]\((?:\.\./)?notebooks/(\w+)\.ipynb\)", r"](notebooks/\1.md)", markdown)


def on_page_content(content, **_):
    def typeset(match):
        markup = convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline")
        for command in re.findall(r">(\\[a-zA-Z]+)", markup):  # The converter passes these on as text.
            logging.getLogger("mkdocs.hooks").warning("%s cannot be typeset, in %s", command, match[2])
        return markup

    return FORMULA.sub(typeset, content)
