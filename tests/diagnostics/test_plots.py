import io

import numpy as np
import pytest
from matplotlib import pyplot

import shelfwise as sw


@pytest.fixture(autouse=True)
def draw_and_close():
    yield
    for number in pyplot.get_fignums():
        pyplot.figure(number).savefig(io.BytesIO())
    pyplot.close("all")


def test_the_timeline_shows_the_stores_sales_and_inspections(fast_fit, simulated):
    ax = sw.plots.timeline(fast_fit, "store_2", simulated.sales, inspections=simulated.inspections())
    np.testing.assert_array_equal(
        ax.lines[0].get_ydata(), simulated.sales.to_frame().query("store == 'store_2'")["tickets"]
    )
    assert sum(len(line.get_xdata()) for line in ax.lines[1:]) == 150
    ax.figure.canvas.draw()
    assert ax.child_axes[0].get_ylim() == pytest.approx((0, 1))
    with pytest.raises(sw.InputError, match="no store 'x'"):
        sw.plots.timeline(fast_fit, "x")


def test_the_heat_map_puts_the_worst_store_first_and_keeps_names_as_text(fast_fit):
    table = fast_fit.oos_probability()
    worst = table.groupby("store")["p_oos"].mean().idxmax()
    ax = sw.plots.heat_map(table.replace({"store": {worst: r"$\bad{$"}}))
    assert ax.get_yticklabels()[0].get_text() == r"\$\bad{\$"


def test_store_plots_place_each_store(fast_fit):
    empty = fast_fit.steady_state().query("state == 'out_of_stock'")["mean"]
    np.testing.assert_allclose(
        sw.plots.steady_states(fast_fit).collections[0].get_offsets()[:, 1], empty * np.sqrt(3) / 2
    )
    refill = fast_fit.store_scores().query("score == 'replenishment'")["mean"]
    np.testing.assert_allclose(sw.plots.store_scores(fast_fit).collections[-1].get_offsets()[:, 0], refill)


def test_score_and_check_plots_return_their_axes(fast_fit, simulated):
    found, given = sw.validate(fast_fit, simulated.sales, simulated.inspections()), pyplot.subplots()[1]
    assert sw.plots.precision_recall(found, ax=given) is given
    assert sw.plots.calibration(found).get_title().startswith("Brier")
    assert sw.plots.empty_shelves(found.empty_shelves(seed=0)).lines[0].get_xdata()[0] == found.overall["empty"]
    assert len(sw.plots.predictive(sw.posterior_check(fast_fit, draws=20, seed=0))) == 6
    ax = sw.plots.comparison(sw.compare({"only": fast_fit}, "waic", progress=False))
    assert ax.get_yticklabels()[0].get_text() == "only"


def test_notebook_displays_escape_names(simulated):
    fits = sw.ShelfHMM().fit_each(simulated.sales.to_frame().assign(product="<i>"), method="fast", progress=False)
    for shown in (fits, fits["<i>"], sw.ShelfHMM(covariates=["<i>"])):
        assert "&lt;i&gt;" in shown._repr_html_() and "<i>" not in shown._repr_html_()


def test_the_audit_figures():
    figures = {number: sw.plots.audit_figure(number, seed=0) for number in range(1, 7)}
    assert figures[5][0].lines[0].get_ydata().max() == 9  # the one value that the paper's text quotes
    assert [len(axes) for axes in figures.values()] == [2, 2, 2, 2, 2, 3]
    assert figures[3][0].lines[0].get_ydata()[-1] > 0.999 > figures[3][0].lines[2].get_ydata()[-1]


def test_the_newsvendor_figures():
    curves = {
        n: [line.get_ydata() for line in sw.plots.newsvendor_figure(n).lines] for n in (5, 6, 7, 8, 9, 10, 11, 12)
    }
    assert (np.diff(curves[5][1:], axis=0) > 0).all() and (np.diff(curves[8][1:], axis=0) < 0).all()
    assert (curves[7][0] <= curves[7][1]).all() and (curves[9][1] <= curves[9][0]).all() and np.max(curves[10]) < 0
    assert (curves[12][0] == 360).all() and (np.diff(curves[11], axis=0) < 0).all()


def test_the_pictures_of_stock(logit, logit_fit, category, demand_fit):
    outcomes = logit_fit.outcomes(draws=20, seed=0, progress=False)
    np.testing.assert_allclose(sw.plots.switching(outcomes).images[0].get_array().sum(axis=1), 100)
    assert sw.plots.lost_sales(outcomes).lines[0].get_ydata()[0] == 0
    exact, hopeful, _ = sw.plots.fill_rates(
        40, lead_time=2, demand=demand_fit.distribution("store_1", "product_1")
    ).lines
    assert hopeful.get_ydata()[-1] > exact.get_ydata()[-1]
    labels = [text.get_text() for text in sw.plots.model_graph(logit.build(category.data)).texts]
    assert "theta [trait, covariate]" in labels and labels.count("") == 5  # an arrow has no text
