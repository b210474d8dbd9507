"""For MkDocs: the README is the first page, equations are typeset, and linked files come along."""

import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = Path(__file__).resolve().parent.parent
BLOCKS_OPTIONS = "    options: {show_root_heading: true}\n"


def on_files(files: Any, config: Any) -> None:
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    readme = re.sub(r"\]\((?!http|docs/)", "](../", readme).replace("](docs/", "](").replace('"docs/', '"')
    texts = [readme, *(page.content_string for page in files.documentation_pages())]
    files.append(File.generated(config, "index.md", content=readme))
    for name in sorted({name for text in texts for name in re.findall(r"\]\(\.\./([^)#]+)", text)}):
        files.append(File.generated(config, f"checkout/{name}", abs_src_path=str(ROOT / name)))


def _typeset(block: re.Match[str]) -> str:
    """As MathML, which a browser shows with no script."""
    return f'<div class="equation">{convert(block[1], display="block")}</div>'


def _with_docstrings(index: str) -> str:
    """The docstrings follow the index of names, and take over its anchors."""
    index = re.sub(r'<a id="([\w.]+)"></a>(`[\w.]+`)', r"[\2](#\1)", index)
    return f"{index}\n## Docstrings\n\n::: fimtorch\n\n::: fimtorch.blocks\n{BLOCKS_OPTIONS}"


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    if page.file.src_uri == "api.md":
        markdown = _with_docstrings(markdown)
    markdown = re.sub(r"```math\n(.*?)```", _typeset, markdown, flags=re.DOTALL)
    return markdown.replace("](../", "](checkout/")
