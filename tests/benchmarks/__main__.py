"""Rewrite the tables in docs/benchmarks.md: ``python -m tests.benchmarks [name ...]``."""

import re
import sys
import warnings
from importlib import import_module
from pathlib import Path

PAGE = Path(__file__).parents[2] / "docs" / "benchmarks.md"
BLOCK = re.compile(r"(<!-- (\w+)\.(\w+) -->\n).*?(<!-- end -->)", re.DOTALL)


def main(asked):
    known = {
        f"{found[2]}.{found[3]}": found
        for found in BLOCK.finditer(PAGE.read_text(encoding="utf-8"))
    }
    if unknown := set(asked) - set(known) - {found[2] for found in known.values()}:
        sys.exit(f"Unknown: {', '.join(unknown)}. Choose from {', '.join(known)}.")
    warnings.simplefilter("ignore")
    for name, found in known.items():
        if not asked or name in asked or found[2] in asked:
            print(name, flush=True)
            text = getattr(import_module(f"tests.benchmarks.{found[2]}"), found[3])()
            page = PAGE.read_text(encoding="utf-8")
            old = next(block for block in BLOCK.finditer(page) if block[1] == found[1])
            PAGE.write_text(
                f"{page[: old.end(1)]}\n{text}\n\n{page[old.start(4) :]}", encoding="utf-8"
            )


if __name__ == "__main__":
    main(sys.argv[1:])
