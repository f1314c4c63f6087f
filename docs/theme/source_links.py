"""A MkDocs hook that makes links to source files and results work on the site too."""

import re
from pathlib import Path
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

_ROOT = Path(__file__).parents[2]
_LINK = re.compile(r"\]\(\.\./([\w/-]+\.(?:py|csv))\)")


def on_files(files: Files, config: MkDocsConfig) -> None:
    """Adds each linked file, as text that a browser shows."""
    pages = "".join(page.content_string for page in files.documentation_pages())
    for path in set(_LINK.findall(pages)):
        # Without the mark, a browser would guess the encoding of the Greek letters.
        content = (_ROOT / path).read_text("utf-8").encode("utf-8-sig")
        files.append(File.generated(config, f"{path}.txt", content=content))


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Points the links at those copies."""
    return _LINK.sub(r"](\1.txt)", markdown)
