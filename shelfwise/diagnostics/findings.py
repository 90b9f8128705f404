"""What visits to shelves would have found, if a fit were right."""

import dataclasses
from typing import NamedTuple

import numpy as np
import pandas as pd

from shelfwise.data.readers.joining import last_in_period
from shelfwise.data.tables import KEYS, Audits, Inspections, Sales, in_order, with_text_keys
from shelfwise.models.audit.formulas import oos_given_zeros
from shelfwise.models.audit.results import AuditFit
from shelfwise.retail.fit import ShelfFit


class Findings(NamedTuple):
    """`rows` has `out_of_stock`, `seen` (by the fit), the run of `zeros`, and any keys, `period` and `sold`."""

    rows: pd.DataFrame
    empty: np.ndarray  # (draw, row)


def of_shelves(
    fit: ShelfFit, later: Sales | None, inspections: Inspections, draws: int, rng: np.random.Generator
) -> Findings:
    """Whole paths of states, given the sales and no inspection. A model without an empty state never finds one."""
    block, calendar = fit.block, fit.sales.calendar
    history = block.history(later)
    rows = with_text_keys(history.rows)
    sold = rows[fit.observed_quantity]
    zeros = (sold == 0).groupby([rows["store"], (sold > 0).cumsum()]).cumsum()
    found = rows[KEYS].assign(sold=sold, zeros=zeros.where(sold.notna()), period=calendar.number(rows["date"]))
    found = found.merge(last_in_period(inspections.rows, calendar), how="left")
    is_visited = found["out_of_stock"].notna().to_numpy()
    found = found[is_visited].astype({"out_of_stock": bool}).reset_index(drop=True)
    told = found[KEYS][:0] if fit.inspections is None else with_text_keys(fit.inspections[KEYS])
    found["seen"] = pd.MultiIndex.from_frame(found[KEYS]).isin(pd.MultiIndex.from_frame(told))
    if not len(found) or not fit.data.layout.structure.oos_states:
        return Findings(found, np.zeros((draws, len(found)), bool))
    tables = block.tables(dataclasses.replace(history, rows=in_order(rows), wanted=is_visited), inspected=False)
    return Findings(found, tables.empty_paths(draws, rng))


def of_audits(fit: AuditFit, audits: Audits, draws: int, rng: np.random.Generator) -> Findings:
    """Each audit ends its own run of zeros, so given the parameters they are independent."""
    rows = audits.to_frame()
    rows = rows[rows.columns.intersection([*KEYS, "zeros", "out_of_stock"])]
    values = fit.group_draws(draws, rows)
    chance = oos_given_zeros(rows["zeros"].to_numpy(), **{"r": np.ones_like(values["w"]), **values})
    told = fit.data.tables.get("audits", rows[:0])
    keys = list(rows.columns.intersection(told.columns))
    is_alike = pd.MultiIndex.from_frame(rows[keys]).isin(pd.MultiIndex.from_frame(with_text_keys(told[keys])))
    # Without dates, two audits may be alike by chance.
    seen = is_alike if "date" in keys else is_alike.all() and len(rows) <= len(told)
    return Findings(rows.assign(seen=seen), rng.random((draws, len(rows))) < chance[np.arange(draws) % len(chance)])
