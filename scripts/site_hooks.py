"""Brings the README, the changelog and the notebooks into the site from where they live, and
typesets its equations."""

import html
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.plugins import event_priority
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)


@event_priority(100)  # Before the plugin that renders notebooks.
def on_files(files, config):
    readme = re.sub(r'(\]\(|src=")docs/', r"\1", (ROOT / "README.md").read_text("utf-8"))
    files.append(File.generated(config, "index.md", content=readme))
    files.append(File.generated(config, "CHANGELOG.md", abs_src_path=str(ROOT / "CHANGELOG.md")))
    for path in sorted(ROOT.glob("notebooks/*.ipynb")):
        files.append(
            File(f"notebooks/{path.name}", str(ROOT), config.site_dir, config.use_directory_urls)
        )
    return files


def on_page_content(content, **_):
    """As MathML, which needs no script and so works offline too."""

    def typeset(found):
        tag, latex = found.groups()
        math = convert(html.unescape(latex), display="block" if tag == "div" else "inline")
        return f'<{tag} class="arithmatex">{math}</{tag}>'

    # GitHub needs a bar in a table's code escaped, and Python-Markdown would show the backslash.
    return EQUATION.sub(typeset, content).replace(r"\|", "|")
