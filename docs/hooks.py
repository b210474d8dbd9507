"""For MkDocs: the README is the first page, equations are typeset, and linked files come along."""

import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = Path(__file__).resolve().parent.parent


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


def on_page_markdown(markdown: str, **_: Any) -> str:
    markdown = re.sub(r"```math\n(.*?)```", _typeset, markdown, flags=re.DOTALL)
    return markdown.replace("](../", "](checkout/")
