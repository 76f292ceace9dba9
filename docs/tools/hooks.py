"""MkDocs hooks that bring the README, the guide for contributors and the examples into the built manual."""

import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from pygments.formatters import HtmlFormatter

ROOT = Path(__file__).parents[2]

# Links as they work in the repository, and where they lead in the built manual.
LINKS = {
    r"\]\(docs/": "](",
    r"\]\((?:\.\./)?CONTRIBUTING\.md": "](contributing.md",
    r"\]\((?:\.\./)?README\.md": "](index.md",
    r"\]\((?:\.\./)?examples/(\w+)\.py\)": r"](examples.md#\1py)",
    r"\]\((?:\.\./)?examples\)": "](examples.md)",
    r"\[([^]]+)\]\((?:LICENSE|examples/tour\.ipynb|CITATION\.cff|\.\./rg_gym/[\w/.]+)\)": r"\1",
}


def on_files(files: Files, config: MkDocsConfig) -> Files:
    pages = {
        "index.md": (ROOT / "README.md").read_text("utf-8"),
        "contributing.md": (ROOT / "CONTRIBUTING.md").read_text("utf-8"),
        "examples.md": examples_page(),
        "code.css": HtmlFormatter().get_style_defs(".highlight"),
    }
    for name, text in pages.items():
        files.append(File.generated(config, name, content=text))
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    for link, target in LINKS.items():
        markdown = re.sub(link, target, markdown)
    return markdown


def examples_page() -> str:
    sections = ["# Examples", "These scripts are in the folder `examples` of the repository."]
    for path in sorted((ROOT / "examples").glob("*.py")):
        sections += [f"## {path.name}", f"```python\n{path.read_text('utf-8')}```"]
    return "\n\n".join(sections)
