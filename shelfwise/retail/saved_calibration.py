"""The `calibration` that fits of formats 3 and 4 may hold: what inspections taught them in a second model."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import pandas as pd

from shelfwise.core.dataset import Dataset
from shelfwise.core.fit import Fit
from shelfwise.core.model import Model
from shelfwise.data.tables import KEYS
from shelfwise.models.shelf_hmm.states.adjustment import KNOTS, nearness

if TYPE_CHECKING:
    import pymc as pm

CURVE_SD, SHIFT_SD, OTHER_STORES_SD = 0.3, 0.5, 2.0


class CalibrationData(Dataset):
    """`rows` has each finding, the filter's `p_oos` before learning, and its log odds as a line in the shifts."""

    quantity = "findings"

    @cached_property
    def observations(self) -> pd.DataFrame:
        return self.rows[[*KEYS, "p_oos"]].assign(value=self.rows["out_of_stock"])

    @property
    def statistics(self) -> Any:
        chance = self.rows["p_oos"].to_numpy()
        groups = {"under 10%": chance < 0.1, "10 to 50%": (chance >= 0.1) & (chance <= 0.5), "over 50%": chance > 0.5}
        return {
            f"found empty, of those given {name}": lambda values, _, group=group: float(values[group].sum())
            for name, group in groups.items()
            if group.any()
        }


def calibration_model(data: CalibrationData) -> "pm.Model":
    import pymc as pm

    rows, labels = data.rows, data.facts["labels"]
    with pm.Model(coords={"parameter": labels, "knot": list(map(str, KNOTS)), "inspection": range(len(rows))}) as model:
        # The filter's log odds with no shift, and their derivatives, both taken along the tangent at the mode
        log_odds = pm.Data("log_odds", rows["intercept"].to_numpy(), dims="inspection")
        slopes = pm.Data("slopes", rows[labels].to_numpy(), dims=("inspection", "parameter"))
        near = pm.Data("nearness", nearness(rows["log_odds"].to_numpy()), dims=("inspection", "knot"))

        # Where the defaults suit the chain, the spread comes out small, and so do all the shifts
        spread = pm.HalfNormal("spread", SHIFT_SD)
        shift = pm.Deterministic("shift", spread * pm.Normal("shift_in_sds", dims="parameter"), dims="parameter")
        curve = pm.Normal("curve", 0, CURVE_SD, dims="knot")

        found = pm.Data("out_of_stock", rows["out_of_stock"].to_numpy(int), dims="inspection")
        chance = log_odds + (slopes * shift).sum(axis=1) + (near * curve).sum(axis=1)
        if "usual" in data.facts:  # an older fit has no such term
            emptier = pm.Data("other_stores", rows["other_stores"].to_numpy(), dims="inspection")
            chance += pm.Normal("other_stores_effect", 0, OTHER_STORES_SD) * emptier
        pm.Bernoulli("empty", logit_p=chance, observed=found, dims="inspection")
    return model


class CalibrationFit(Fit[CalibrationData]):
    """What the inspections taught a chain: `fits.calibration`. It has the diagnostics and checks of any fit."""

    def describe(self) -> dict[str, str]:
        rows = self.data.rows
        return {
            "inspections": f"{len(rows):,} of {rows['product'].nunique():,} products",
            "found empty": f"{rows['out_of_stock'].sum():,.0f}, where the sales alone gave {rows['p_oos'].sum():,.0f}",
        }


@dataclass(frozen=True, repr=False)
class Calibration(Model[CalibrationData, CalibrationFit], kind="shelf_calibration"):
    data_type: ClassVar[Any] = CalibrationData
    fit_type: ClassVar[Any] = CalibrationFit

    def define(self, data: CalibrationData) -> "pm.Model":
        return calibration_model(data)
