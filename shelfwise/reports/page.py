"""One self-contained page for a store manager."""

import base64
import io
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from importlib.resources import files
from typing import Any

import matplotlib as mpl
import pandas as pd
from matplotlib.figure import Figure

from shelfwise.data.availability.statuses import counts_in_words
from shelfwise.data.tables import Reading
from shelfwise.diagnostics import plots
from shelfwise.diagnostics.inspection import InspectionCheck
from shelfwise.diagnostics.plots.shelves import draw_timeline
from shelfwise.reports.digest import Digest
from shelfwise.reports.episodes import costliest
from shelfwise.reports.store_lists import in_natural_order, template
from shelfwise.version import __version__

_WORST = 10
_MAPPED_STORES = 25


def _picture(draw: Callable[..., Any], width: float, height: float) -> str:
    """An SVG image as a data address. Inside an <img>, a browser runs nothing that it holds."""
    figure, content = Figure((width, height), layout="constrained"), io.BytesIO()
    with mpl.rc_context({"svg.fonttype": "none", "svg.hashsalt": "shelfwise"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from", UserWarning)  # the browser's fonts draw the text
        draw(ax=figure.add_subplot())
        figure.savefig(content, format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(content.getvalue()).decode()


def _worst(sums: pd.DataFrame, most: int) -> pd.DataFrame:
    return costliest(sums.assign(share=sums["p_oos"] / sums["periods"]), most)


def render(
    digest: Digest,
    reading: Reading,
    failures: Mapping[str, str],
    calibration: Any = None,
    check: InspectionCheck | None = None,
) -> str:
    validation, fits = digest.validation, pd.DataFrame(digest.fits)
    stores = _worst(digest.store_days.groupby(level="store").sum(), _MAPPED_STORES)
    days = digest.store_days.reset_index()
    days = days[days["store"].isin(stores.index)].assign(p_oos=lambda rows: rows["p_oos"] / rows["periods"])

    def history(rows: pd.DataFrame) -> str:
        found = digest.inspections and digest.inspections.for_product(rows["product"].iloc[0]).to_frame()
        return _picture(lambda ax: draw_timeline(rows, found if digest.inspections else None, ax), 9, 2.5)

    scores = []
    if validation is not None and validation.overall["average_precision"] > 0:
        scores = [_picture(partial(plot, validation), 4.4, 3.6) for plot in (plots.precision_recall, plots.calibration)]
    today, choices = digest.today, {"store": digest.store_days.index.unique("store"), "product": fits["product"]}
    return template("report.html.jinja").render(
        digest=digest,
        script=files(__package__).joinpath("report.js").read_text("utf-8"),
        shelf_count=len(today),
        in_outages=(today["cause"] == "supply").sum(),
        causes={*digest.shelves["cause"]} if (digest.shelves["cause"] != "unknown").any() else (),
        calibration=calibration,
        choices={kind: in_natural_order(names) for kind, names in choices.items()},
        label=digest.calendar.label,
        period=digest.calendar.noun,
        quantity=" or ".join(fits["reported_in"].unique()),
        shelves=list(digest.shelves.itertuples()),
        histories={key: history(rows) for key, rows in digest.histories.items()},
        worst={
            "Store": list(stores.head(_WORST).itertuples()),
            "Product": list(_worst(digest.products, _WORST).itertuples()),
        },
        heat_map=_picture(lambda ax: plots.heat_map(days, ax=ax), 9, 1.3 + 0.2 * len(stores)) if len(days) else None,
        fits=fits,
        doubtful=list(fits[~fits["converged"]].itertuples()),
        failures=failures,
        validation=validation,
        scores=scores,
        check=check,
        check_picture=check and _picture(partial(plots.inspections, check), 7, 6.5),
        off_sale=counts_in_words(digest.statuses),
        reading=reading,
        version=__version__,
    )
