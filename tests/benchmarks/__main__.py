"""Rewrite the tables in the README and in docs/benchmarks.md.

``python -m tests.benchmarks [name ...]``, where a name is ``module.table`` or a whole module.
"""

import re
import subprocess
import sys
import warnings
from importlib import import_module

from tests.benchmarks.report import ROOT, cpu_seconds

PAGES = ["README.md", "docs/benchmarks.md"]
BLOCK = re.compile(r"<!-- (\w+\.\w+) -->\n(.*?)<!-- end -->", re.DOTALL)


def blocks_of(text):
    return {block[1]: block for block in BLOCK.finditer(text)}


def commit():
    """Name the code that is measured. Edits to the pages, such as new tables, do not count."""

    def git(*arguments):
        return subprocess.check_output(["git", *arguments], cwd=ROOT, text=True).strip()

    name = git("rev-parse", "--short=7", "HEAD")
    if git("status", "--porcelain", "pymc_stein", "tests"):
        return f"{name} with uncommitted changes"
    return name


def remake(name, page):
    module, function = name.split(".")
    measured = commit()
    start = cpu_seconds()
    table = getattr(import_module(f"tests.benchmarks.{module}"), function)()
    minutes = (cpu_seconds() - start) / 60
    note = f"Commit {measured}; made in {minutes:.1f} CPU minutes."
    text = page.read_text(encoding="utf-8")  # Only now, since it may have changed meanwhile.
    begin, end = blocks_of(text)[name].span(2)
    page.write_text(f"{text[:begin]}\n{table}\n\n{note}\n\n{text[end:]}", encoding="utf-8")


def main(asked):
    pages = {
        name: ROOT / page
        for page in PAGES
        for name in blocks_of((ROOT / page).read_text(encoding="utf-8"))
    }
    modules = {name: name.split(".")[0] for name in pages}
    if unknown := set(asked) - set(pages) - set(modules.values()):
        sys.exit(f"Unknown: {', '.join(unknown)}. Choose from {', '.join(pages)}.")
    warnings.simplefilter("ignore")
    for name, page in pages.items():
        if not asked or name in asked or modules[name] in asked:
            print(name, flush=True)
            remake(name, page)


if __name__ == "__main__":
    main(sys.argv[1:])
