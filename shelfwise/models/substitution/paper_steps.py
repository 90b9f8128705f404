"""The Gibbs sampler of Musalem et al. (2010), written to be read: it draws the order of choices and every taste."""

from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.pytensorf import compile as compile_graph
from pymc.step_methods import STEP_METHODS
from pymc.step_methods.compound import BlockedStep, Competence
from pymc.util import get_random_generator

from shelfwise.data.errors import InputError
from shelfwise.inference.modes import NUMBA
from shelfwise.models.substitution.customers import Queues

QUEUE_CLASS = "QueueOfChoices"  # of the variable `order`
Point = dict[str, np.ndarray]


class _CustomerStep(BlockedStep):
    """Updates one `variable`, given each row's utility and loading at the current point."""

    variable: str
    default_blocked = True
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {"accepted": (float, [])}

    def __new__(cls, *_: Any, **__: Any) -> Any:
        step = object.__new__(cls)  # PyMC's own would claim every variable in the model
        step.stats_dtypes = [{"accepted": float}]
        return step

    def __getnewargs_ex__(self) -> tuple[tuple[()], dict[str, Any]]:
        return (), {}

    def __init__(self, vars: Any = None, *, model: pm.Model | None = None, rng: Any = None, **_: Any) -> None:
        model = pm.modelcontext(model)
        self.vars, self.rng = [model.rvs_to_values[model[self.variable]]], get_random_generator(rng)
        self.queues = Queues(*(model[f"queue_{name}"].get_value() for name in Queues._fields))
        outputs = model.replace_rvs_by_values([model["row_utility"], model["row_loading"]])
        self._names = [variable.name for variable in model.value_vars]
        self._rows = compile_graph(model.value_vars, outputs, mode=NUMBA, on_unused_input="ignore")

    def step(self, point: Point) -> tuple[Point, list[dict[str, float]]]:
        utility, loading = self._rows(*(point[name] for name in self._names))
        tastes = point.get("tastes", np.zeros((*point["order"].shape, 0)))
        value, accepted = self.update(utility, loading, tastes, point["order"])
        return {**point, self.variable: value}, [{"accepted": accepted}]

    def update(self, utility: Any, loading: Any, tastes: np.ndarray, order: np.ndarray) -> tuple[np.ndarray, float]:
        raise NotImplementedError


class SwapGivenTastes(_CustomerStep):
    """Pairs each period's customers at random, and lets each pair trade choices while keeping their tastes."""

    name, variable = "swap_given_tastes", "order"

    @staticmethod
    def competence(var: Any, has_grad: bool = False) -> Competence:
        return Competence.IDEAL if type(var.owner.op).__name__ == QUEUE_CLASS else Competence.INCOMPATIBLE

    def update(self, utility: Any, loading: Any, tastes: np.ndarray, order: np.ndarray) -> tuple[np.ndarray, float]:
        queues, periods = self.queues, np.arange(len(order))
        utilities, swaps = queues.utilities(utility, loading, tastes), []
        current = queues.log_chances(utilities, order).sum(axis=1)
        shuffled = np.argsort(self.rng.random(order.shape) - queues.came, axis=1).T  # those who came are first
        for one, two in zip(shuffled[::2], shuffled[1::2], strict=False):  # a pair in every period at once
            swapped = order.copy()
            swapped[periods, one], swapped[periods, two] = order[periods, two], order[periods, one]
            # A swap can move a sell-out, and so change the shelf of everyone in between.
            proposed = queues.log_chances(utilities, swapped).sum(axis=1)
            swap = (self.rng.logistic(size=len(order)) < proposed - current) & queues.came[periods, two]  # equation 11
            order, current = np.where(swap[:, None], swapped, order), np.where(swap, proposed, current)
            swaps.append(swap.mean())
        return order, float(np.mean(swaps or 0))


class DrawTastes(_CustomerStep):
    """Proposes each customer new tastes from the population, and accepts them by how well they explain the choice."""

    name, variable = "draw_tastes", "tastes"

    def update(self, utility: Any, loading: Any, tastes: np.ndarray, order: np.ndarray) -> tuple[np.ndarray, float]:
        queues, proposal = self.queues, self.rng.standard_normal(tastes.shape)
        current = queues.log_chances(queues.utilities(utility, loading, tastes), order)
        proposed = queues.log_chances(queues.utilities(utility, loading, proposal), order)
        # Given the order, customers are independent.
        accept = -self.rng.exponential(size=order.shape) < proposed - current
        return np.where(accept[..., None], proposal, tastes), float(accept[queues.came].mean())


def gibbs_steps(model: pm.Model | None = None, **nuts: Any) -> list[Any]:
    """Give the paper's sweep: the order of choices (equation 11), each customer's tastes, and then the rest.

    Args:
        model: From `SubstitutionLogit.build(table, method="paper")`. By default the one in context.
        **nuts: Options of `pm.NUTS`, which moves the shocks and the population.

    Returns:
        A list of steps, for `pm.sample(step=...)`.

    >>> day = pd.DataFrame({"date": "2024-01-01", "product": ["B", "C"], "stock": [1, 3], "units": [1, 2]})
    >>> with sw.SubstitutionLogit(random=["purchase"], market_size=6).build(day, method="paper"):
    ...     steps = sw.gibbs_steps(compile_kwargs={"mode": "FAST_COMPILE"})
    >>> [step.name for step in steps]
    ['swap_given_tastes', 'draw_tastes', 'nuts']
    """
    model = pm.modelcontext(model)
    if "order" not in model.named_vars:
        raise InputError("This model has no customers of its own. Build it with method='paper'.")
    steps = [SwapGivenTastes(model=model), *([DrawTastes(model=model)] if "tastes" in model.named_vars else [])]
    rest = [x for x in model.free_RVs if x.name not in ("order", "tastes")]
    return [*steps, pm.NUTS(rest, model=model, **{"compile_kwargs": {"mode": NUMBA}, **nuts})]


STEP_METHODS.append(SwapGivenTastes)  # any other step would propose orders that contradict the sales
