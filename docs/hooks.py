"""MkDocs hooks for the pages that live outside docs/: the README, the changelog, options and notebooks."""

import re
import subprocess
import sys
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from nbconvert import MarkdownExporter

ROOT = Path(__file__).parents[1]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))


def on_config(config: MkDocsConfig) -> None:
    assert config.nav is not None
    config.nav.insert(-1, {"Notebooks": [f"notebooks/{path.stem}.md" for path in NOTEBOOKS]})


def on_files(files: Files, config: MkDocsConfig) -> None:
    contents: dict[str, str | bytes] = {"index.md": home_page(), "options.md": options_page()}
    contents["changelog.md"] = (ROOT / "CHANGELOG.md").read_text(encoding="utf-8")
    for path in NOTEBOOKS:
        text, resources = MarkdownExporter().from_filename(str(path), {"output_files_dir": path.stem})
        contents[f"notebooks/{path.stem}.md"] = text
        contents |= {f"notebooks/{name}": picture for name, picture in resources["outputs"].items()}
    for name, content in contents.items():
        files.append(File.generated(config, name, content=content))


def on_page_markdown(markdown: str, **_: object) -> str:
    """Point links to notebooks at their pages. The folder has none, so it stands for the first."""
    markdown = re.sub(r"\]\((?:\.\./)?notebooks/?\)", f"](notebooks/{NOTEBOOKS[0].name})", markdown)
    markdown = re.sub(r"\]\((?:\.\./)?(notebooks/[^)]+)\.ipynb\)", r"](\1.md)", markdown)
    return markdown.replace("](../README.md", "](index.md")


def home_page() -> str:
    return (
        (ROOT / "README.md")
        .read_text(encoding="utf-8")
        .replace("](docs/", "](")
        .replace("](CHANGELOG.md", "](changelog.md")
    )


def options_page() -> str:
    """The help of every command, as Typer writes it."""
    arguments = ["nbadmm_torch._cli", "utils", "docs", "--name", "nbadmm", "--title", "Command options"]
    return subprocess.check_output([sys.executable, "-m", "typer", *arguments], cwd=ROOT, encoding="utf-8")
