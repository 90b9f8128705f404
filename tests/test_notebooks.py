import json
from pathlib import Path

import pytest
from matplotlib import pyplot

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
FEW_DRAWS = "SAMPLING |= {'draws': 300, 'tune': 100, 'chains': 2}"


def code_cells(path):
    return [cell for cell in json.loads(path.read_text(encoding="utf-8"))["cells"] if cell["cell_type"] == "code"]


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_the_kept_outputs_are_of_one_whole_run_and_small(path):
    cells = code_cells(path)
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    assert path.stat().st_size < 300_000 and "error" not in {
        x["output_type"] for cell in cells for x in cell["outputs"]
    }


@pytest.mark.filterwarnings("always::shelfwise.ConvergenceWarning", "always::shelfwise.DataWarning")  # of so few draws
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_the_notebook_runs_at_reduced_draws(path, monkeypatch, tmp_path, request):
    if "freshretail" in path.name:
        monkeypatch.setenv(
            "FRESHRETAIL", str(request.getfixturevalue("real_data") / "freshretail/published_layout.parquet")
        )
    monkeypatch.chdir(tmp_path)
    names, figures = {}, 0
    # In this process and not a kernel's, to share its compiled models
    with pyplot.rc_context():
        for cell in code_cells(path):
            exec("".join(cell["source"]), names)
            exec(FEW_DRAWS if "parameters" in cell["metadata"].get("tags", ()) else "", names)
            figures += len(pyplot.get_fignums())
            pyplot.close("all")
    assert figures == sum("image/png" in x.get("data", {}) for cell in code_cells(path) for x in cell["outputs"])
