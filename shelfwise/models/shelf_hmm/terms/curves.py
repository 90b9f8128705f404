"""Curves in a column, in time, and in the day of the year, each a sum of waves.

Wave k has 1 / k of the first one's size. With Normal coefficients that is the expansion of a random walk (Karhunen and
Loève), and its columns are nearly orthogonal, which keeps sampling easy.
"""

from collections.abc import Iterator, Sequence
from typing import Any, Literal

import numpy as np

from shelfwise.core.priors import Prior
from shelfwise.data.errors import InputError
from shelfwise.data.parsing.headers import snake_case
from shelfwise.inference.sampling import require_whole
from shelfwise.models.shelf_hmm.terms.base import Coefficient, ColumnTerm, State, Term
from shelfwise.models.shelf_hmm.terms.periods import CALENDAR_COLUMNS, Levels, Periods

_MARGIN = 0.1  # a cosine is flat at its ends, so those lie this share of the range beyond the fitted values
_YEAR = np.timedelta64(round(365.25 * 24), "h")


class _Waves(Term):
    prior = Prior("Normal", mu=0, sigma=0.5)
    scale_prior = Prior("HalfNormal", sigma=0.1)

    def __init__(self, on: str | Sequence[str], waves: int) -> None:
        require_whole("waves", waves, 1)
        self.on, self.waves = on, int(waves)
        self.check()

    def differs_by(self, predictor: str) -> Literal["shelf", "store"] | None:
        return "store"

    def _span(self, values: np.ndarray) -> dict[str, Any]:
        """The range of the fitted values, and the mean that each cosine has over them."""
        span = {"low": values.min(), "high": values.max(), **{f"centre_{k}": 0.0 for k in range(self.waves)}}
        if span["low"] == span["high"]:
            raise InputError(f"{self!r} has only one value to learn from. Leave it out.")
        return span | {f"centre_{k}": x for k, x in enumerate(self._cosines(values, span).mean(axis=0))}

    def _cosines(self, values: Any, state: State) -> Any:
        """(..., wave). Beyond the fitted range they stay as at its ends."""
        share = ((values - state["low"]) / (state["high"] - state["low"])).clip(0, 1)
        k, centre = np.arange(1, self.waves + 1), [state[f"centre_{k}"] for k in range(self.waves)]
        angle = (share[..., None] + _MARGIN) / (1 + 2 * _MARGIN) * (np.pi * k)
        return (np.cos(angle) if isinstance(angle, np.ndarray) else angle.cos()) / k - np.stack(centre, axis=-1)

    def labels(self, levels: Levels | None = None) -> list[str]:
        return [f"wave {k + 1}" for k in range(self.waves)]


class Smooth(_Waves, ColumnTerm):
    """A curve in a column of numbers. Beyond the fitted values it is flat.

    Args:
        name: A column of the sales.
        on: "demand", "run_out" or "stay_out".
        waves: How many. More can bend more sharply.

    >>> Smooth("temperature")
    Smooth(name='temperature', on='demand', waves=8)
    """

    def __init__(self, name: str, on: str | Sequence[str] = "demand", *, waves: int = 8) -> None:
        self.name = snake_case(name)
        super().__init__(on, waves)

    def learn(self, periods: Periods) -> dict[str, Any]:
        if self.name in periods.levels.keys() - CALENDAR_COLUMNS.keys():
            raise InputError(f"Column {self.name!r} holds text, and a curve needs numbers. Use Covariate for it.")
        return self._span(self.inputs(periods)[periods.has_row])

    def basis(self, values: Any, state: State, levels: Levels | None) -> Any:
        return self._cosines(values, state)

    @property
    def key(self) -> str:
        return f"{self.name}_curve"


class Trend(_Waves):
    """A level that moves over the fitted periods as a smooth random walk. After the last of them it stays where it is.

    Args:
        on: "demand", "run_out" or "stay_out".
        waves: How many. It can follow a change that takes about the fitted time over this number.

    >>> Trend()
    Trend(on='demand', waves=10)
    """

    def __init__(self, on: str | Sequence[str] = "demand", *, waves: int = 10) -> None:
        super().__init__(on, waves)

    def learn(self, periods: Periods) -> dict[str, Any]:
        return self._span(periods.numbers[(periods.exposure > 0).any(axis=0)])

    def columns(self, periods: Periods, state: State) -> dict[str, np.ndarray]:
        return dict(zip(self.labels(), np.moveaxis(self._cosines(periods.numbers, state), -1, 0), strict=True))


class Season(_Waves):
    """A cycle that repeats each year. It needs a year of sales, or the rest of the cycle is a guess.

    Args:
        on: "demand", "run_out" or "stay_out".
        waves: How many. The shortest repeats this many times a year.

    >>> Season(waves=2)
    Season(on='demand', waves=2)
    """

    def __init__(self, on: str | Sequence[str] = "demand", *, waves: int = 4) -> None:
        super().__init__(on, waves)

    def columns(self, periods: Periods, state: State) -> dict[str, np.ndarray]:
        angle = 2 * np.pi * ((periods.dates.to_numpy() - np.datetime64("2000-01-01")) / _YEAR)
        return {f"{f.__name__} {k}": f(k * angle) / k for k in range(1, self.waves + 1) for f in (np.cos, np.sin)}


class DefaultSeason(Season):
    """The season that a long history gets unasked, which is the same in all a product's stores."""

    key = "season"
    is_shared = False  # whether a product has its category's season, and none of its own

    def differs_by(self, predictor: str) -> None:
        return None


class DayShape(Term):
    """Slow waves over the opening hours, by which one shelf's day may differ from its product's."""

    scale_prior = Prior("LogNormal", mu=np.log(0.1), sigma=0.7)

    def columns(self, periods: Periods, state: State) -> dict[str, np.ndarray]:
        share = (periods.calendar.slots(periods.numbers)[1] + 0.5) / periods.calendar.periods_per_day
        return {f"wave {k}": np.cos(np.pi * k * share) for k in (1, 2)}

    def coefficients(self, labels: Sequence[str], states: Sequence[str]) -> Iterator[Coefficient]:
        return iter(())  # the product has an effect for each hour

    def differs_by(self, predictor: str) -> Literal["shelf"]:
        return "shelf"
