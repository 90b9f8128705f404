"""Run the manual's examples, and write what each prints under it. Name some pages, or none for all.

A block marked `python` is run, after those before it on its page. A `text` block that follows it is its output. A block
marked `py` needs files or a cluster of the reader's own.
"""

import contextlib
import io
import re
import sys
import tempfile
from pathlib import Path

import pandas as pd

ROOT = Path(__file__).parents[1]
EXAMPLE = re.compile(r"```python\n(?P<code>.*?)```\n(?:\n```text\n(?P<output>.*?)```\n)?", re.DOTALL)
PAGES = [x for x in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if EXAMPLE.search(x.read_text("utf-8"))]


def with_outputs(page: str) -> str:
    from matplotlib import pyplot

    names: dict[str, object] = {}

    def run(example: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(example["code"], names)
        output = re.sub(r" +\n", "\n", printed.getvalue())
        return f"```python\n{example['code']}```\n" + (f"\n```text\n{output}```\n" if output else "")

    display = ("display.precision", 3, "display.width", 120, "display.max_columns", 20)
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch), pd.option_context(*display):
        page = EXAMPLE.sub(run, page)
    pyplot.close("all")
    return page


if __name__ == "__main__":
    for path in PAGES:
        if path.stem in sys.argv[1:] or not sys.argv[1:]:
            print(path.name, flush=True)
            path.write_text(with_outputs(path.read_text("utf-8")), "utf-8")
