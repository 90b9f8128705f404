import re
from pathlib import Path

import pytest
from matplotlib import pyplot

ROOT = Path(__file__).parents[1]
# A block marked `py` needs files or a cluster of the reader's own.
EXAMPLES = {
    page.name: re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]
}
# What each page's examples must print, as a sign that they ran to the end
PRINTED = {"README.md": "product_1", "diagnostics.md": "found empty", "shelf-hmm.md": "product_1"}


@pytest.mark.parametrize("page", [name for name, blocks in EXAMPLES.items() if blocks])
def test_the_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(EXAMPLES[page]), {})
    pyplot.close("all")
    assert PRINTED[page] in capsys.readouterr().out
