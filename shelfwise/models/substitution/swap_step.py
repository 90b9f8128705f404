"""The paper's Gibbs step, as a PyMC step method."""

from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.pytensorf import compile as compile_graph
from pymc.step_methods import STEP_METHODS
from pymc.step_methods.compound import BlockedStep, Competence
from pymc.util import get_random_generator

from shelfwise.data.errors import InputError
from shelfwise.kernels.orders import swap_pairs
from shelfwise.kernels.shares import pack_periods

ORDER_CLASS = "OrderOfChoices"  # of the variable that this step samples


class SwapChoices(BlockedStep):
    """Samples the order of customers' choices by swapping random pairs (equation 11).

    `pm.sample` picks it for the `choices` of `SubstitutionLogit.build(table, method="gibbs")`, and NUTS for the rest.

    Args:
        vars: Not used: the step always takes `choices`.
        model: By default the one in context.
        rng: A seed, or a NumPy generator.
        **_: PyMC's options for other steps, which are ignored.

    >>> day = pd.DataFrame({"date": "2024-01-01", "product": ["B", "C"], "stock": [1, 3], "units": [1, 2]})
    >>> built = sw.SubstitutionLogit(market_size=6).build(day, method="gibbs")
    >>> swap = sw.SwapChoices(model=built, rng=1)
    """

    name, default_blocked = "swap_choices", True
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {"swaps": (int, [])}

    def __new__(cls, *_: Any, **__: Any) -> Any:
        step = object.__new__(cls)  # PyMC's own would claim every variable in the model
        step.stats_dtypes = [{"swaps": int}]
        return step

    def __init__(self, vars: Any = None, *, model: pm.Model | None = None, rng: Any = None, **_: Any) -> None:
        model = pm.modelcontext(model)
        if "choices" not in model.named_vars:
            raise InputError(
                "This model has no order of choices. Build it with method='gibbs', on data with a sell-out."
            )
        self.vars, self.rng = [model.rvs_to_values[model["choices"]]], get_random_generator(rng)
        units = model["units"].owner
        utility, loading, _, *rows = units.op.dist_params(units)
        outputs = model.replace_rvs_by_values([utility, loading])
        self._names = [variable.name for variable in model.value_vars]
        self._utilities = compile_graph(model.value_vars, outputs, mode="FAST_COMPILE", on_unused_input="ignore")
        arrays = [x.get_value() for x in (model.rvs_to_values[model["units"]], *rows)]
        self._sales, *rest = (x.astype(np.int64 if x.dtype.kind == "i" else float) for x in arrays)
        self._periods = pack_periods(self._sales, *rest)

    @staticmethod
    def competence(var: Any, has_grad: bool = False) -> Competence:
        return Competence.IDEAL if type(var.owner.op).__name__ == ORDER_CLASS else Competence.INCOMPATIBLE

    def __getnewargs_ex__(self) -> tuple[tuple[()], dict[str, Any]]:
        return (), {}

    def step(self, point: dict[str, np.ndarray]) -> tuple[dict[str, np.ndarray], list[dict[str, int]]]:
        """Pair each period's customers at random, and let each pair trade choices.

        Args:
            point: The model's values, on the sampler's scale.

        Returns:
            The point with new `choices`, and the number of `swaps`.

        >>> start = {"theta": np.zeros((1, 2)), "shock": np.zeros(2), "shock_sd_log__": np.array(0.0)}
        >>> point, statistics = swap.step(start | {"choices": np.array([1, -1, 1, -1, -1, 0])})
        >>> sorted(point["choices"].tolist())  # the same sales, in another order
        [-1, -1, -1, 0, 1, 1]
        """
        utility, loading = map(np.ascontiguousarray, self._utilities(*(point[name] for name in self._names)))
        choices = point["choices"].astype(np.int64)
        swaps = swap_pairs(utility, loading, choices, self._sales, self._periods, self.rng)
        return {**point, "choices": choices}, [{"swaps": swaps}]


STEP_METHODS.append(SwapChoices)  # any other step would propose orders that contradict the sales
