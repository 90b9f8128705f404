"""What inspections teach a whole chain: shifts of the dynamics that its shelves share, a calibration curve, and
how much a product's other stores say of this one.

The likelihood is of each finding given the sales up to its period. So it does not matter which shelves were visited,
as long as the choice rested on those sales, as an alert does, or on chance.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from shelfwise.core.dataset import Dataset
from shelfwise.core.fit import Fit
from shelfwise.core.model import Model
from shelfwise.data.tables import KEYS, Inspections
from shelfwise.models.shelf_hmm.chain.sensitivity import CURVE_SD, SHIFT_SD, Inspected, linearise
from shelfwise.models.shelf_hmm.design.settings import ShelfSettings
from shelfwise.models.shelf_hmm.states.adjustment import KNOTS, Adjustment, nearness

if TYPE_CHECKING:
    import pymc as pm

FEWEST_INSPECTIONS, MOST_INSPECTIONS = 200, 5000
OTHER_STORES_SD = 2.0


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

    @property
    def adjustment(self) -> Adjustment:
        """The posterior means. A fit that has not converged changes nothing."""
        if not self.converged:
            return Adjustment()
        draws = self.draws()
        shift = (draws["spread"][:, None] * draws["shift_in_sds"]).mean(axis=0).tolist()
        shifts, curve = dict(zip(self.data.facts["labels"], shift, strict=True)), draws["curve"].mean(axis=0).tolist()
        effect = float(np.mean(draws.get("other_stores_effect", 0.0)))
        return Adjustment(shifts, curve, effect, self.data.facts.get("usual", ()))


@dataclass(frozen=True, repr=False)
class Calibration(Model[CalibrationData, CalibrationFit], kind="shelf_calibration"):
    data_type: ClassVar[Any] = CalibrationData
    fit_type: ClassVar[Any] = CalibrationFit

    def define(self, data: CalibrationData) -> "pm.Model":
        return calibration_model(data)


def to_learn_from(model: ShelfSettings, inspections: Inspections | None, seed: int) -> pd.DataFrame | None:
    """The rows to calibrate by: none if they are too few or of one product, and a random sample if they are many."""
    is_wanted = model.has_oos_state and (not model.paper if model.calibrate is None else model.calibrate)
    if not is_wanted or inspections is None or len(inspections) < FEWEST_INSPECTIONS or len(inspections.products) < 2:
        return None
    return inspections.to_frame().sample(
        min(len(inspections), MOST_INSPECTIONS), random_state=np.random.default_rng(seed)
    )


def calibrate(parts: Sequence[Inspected], seed: int, cores: int | None, progress: bool) -> CalibrationFit | None:
    parts = [part for part in parts if len(part.rows)]
    if sum(len(part.rows) for part in parts) < FEWEST_INSPECTIONS:
        return None
    line, model = linearise(parts), Calibration()
    rows = pd.concat([part.rows for part in parts], ignore_index=True)
    rows = rows.assign(log_odds=line.log_odds, intercept=line.log_odds - line.slopes @ line.shift)
    rows = rows.join(pd.DataFrame(line.slopes, columns=line.labels))
    slot, slots, share = rows.pop("slot"), rows.pop("slots").iloc[0], rows.pop("share_counted")
    chance = rows["p_oos"].mean()  # for an hour in which hardly anyone looked
    usual = (np.bincount(slot, rows["other_stores"], slots) + chance) / (np.bincount(slot, share, slots) + 1)
    rows["other_stores"] -= share * usual[slot]
    facts = {"source": "the chain's inspections", "labels": line.labels, "usual": usual.tolist()}
    data = CalibrationData(model, {"rows": rows}, facts)
    return model.fit_data(data, seed, cores, progress, {"target_accept": 0.95})
