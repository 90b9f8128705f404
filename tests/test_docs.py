import re
import runpy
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
PRINTED = {
    "README.md": "product_1",
    "architecture.md": "Spoilage(spells=True)",
    "changing-a-model.md": "sales_upper",
    "diagnostics.md": "found empty",
    "audit.md": "break_even_upper",
    "fill-rate.md": "p_target",
    "newsvendor.md": "store_3",
    "substitution.md": "product_4",
    "shelf-hmm.md": "product_1",
}


@pytest.mark.parametrize("page", [name for name, blocks in EXAMPLES.items() if blocks])
def test_the_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(EXAMPLES[page]), {})
    pyplot.close("all")
    assert PRINTED[page] in capsys.readouterr().out


def test_the_api_reference_is_current():
    built = runpy.run_path(str(ROOT / "docs/build_api.py"))
    assert built["PAGE"].read_text(encoding="utf-8") == built["page"](), "Run `make api`."


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for file, _, anchor in (link.partition("#") for link in re.findall(r"\]\(([^)]+)\)", page.read_text())):
            target = page.parent / file if file else page
            assert target.exists(), (page.name, file)
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M) if anchor else [""]
            assert anchor in [re.sub(r"[^\w -]", "", x).lower().replace(" ", "-") for x in headings], (
                page.name,
                anchor,
            )
