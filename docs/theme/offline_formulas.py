"""A MkDocs hook that puts MathJax in the site, so that formulas need no network."""

from importlib.resources import files as package_files

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

# This build draws its own glyphs and holds every extension, so it fetches nothing more.
_BUILD = "tex-svg-full.js"
_IN_SITE = f"theme/{_BUILD}"


def on_config(config: MkDocsConfig) -> None:
    """Makes every page load the script."""
    config.extra_javascript.append(_IN_SITE)


def on_files(files: Files, config: MkDocsConfig) -> None:
    """Adds the script from the package that carries it."""
    script = package_files("mathjax") / "static" / "mathjax" / "es5" / _BUILD
    files.append(File.generated(config, _IN_SITE, content=script.read_bytes()))
