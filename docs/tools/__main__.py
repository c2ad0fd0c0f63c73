"""Renew the parts of the manual that come from the code."""

import click

from docs.tools import pictures as drawn, printed as outputs, reference as pages
from docs.tools.examples import DOCS, PAGES


@click.group(help=__doc__)
def main() -> None:
    pass


@main.command()
def reference() -> None:
    """Write docs/reference/ from the docstrings and the commands' help."""
    for name, text in pages.pages().items():
        (DOCS / "reference" / name).write_text(text, encoding="utf-8")


@main.command()
def printed() -> None:
    """Run the commands whose output the manual shows, and put that output in."""
    for page in PAGES:
        page.write_text(outputs.renewed(page.read_text(encoding="utf-8")), encoding="utf-8")


@main.command()
def pictures() -> None:
    """Draw the method's pictures and the guide to plots, and photograph a report in Chromium."""
    drawn.draw_all(DOCS / "images")


if __name__ == "__main__":
    main()
