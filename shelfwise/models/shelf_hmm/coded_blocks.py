"""Many products' sales as arrays for the default model, in blocks of those that are coded alike."""

import dataclasses
import json
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from shelfwise.data.errors import InputError
from shelfwise.data.tables import Sales
from shelfwise.models.shelf_hmm import choices
from shelfwise.models.shelf_hmm.data import fitting_rows
from shelfwise.models.shelf_hmm.design.encoding import Design, Encoding, LearnedStates, first_states, joined_states
from shelfwise.models.shelf_hmm.design.learning import learn_states, periods_to_learn_from, with_learned
from shelfwise.models.shelf_hmm.design.moving_layout import MovingLayout
from shelfwise.models.shelf_hmm.product_columns import ProductColumns
from shelfwise.models.shelf_hmm.retailer import Product
from shelfwise.models.shelf_hmm.settings import ShelfSettings

_Chosen = list[tuple[ProductColumns, choices.Choice]]


@dataclass(frozen=True)
class CodedProduct:
    category: str
    stores: list[str]
    learned: LearnedStates


@dataclass(frozen=True, eq=False)
class CodedBlock:
    layout: MovingLayout  # its encoding has learned nothing, since each product has its own
    sales: Sales
    inspections: pd.DataFrame | None  # of any products
    products: Mapping[str, CodedProduct]  # in order

    @cached_property
    def design(self) -> Design:
        encoding = self.layout.encoding
        states = joined_states([first_states(x.learned, x.stores) for x in self.products.values()])
        return encoding.encode(fitting_rows(self.sales), self.inspections, self.sales.activity, states).design

    @cached_property
    def series_of(self) -> dict[str, np.ndarray]:
        """Each product's rows of the design."""
        ends = np.cumsum([len(x.stores) for x in self.products.values()])
        return dict(zip(self.products, np.split(np.arange(ends[-1]), ends[:-1]), strict=True))

    def product(self, name: str, series: np.ndarray) -> Product:
        return Product(name, self.products[name].category, self.layout, self.design.take(series))


def code_blocks(
    model: ShelfSettings, sales: Sales, inspections: pd.DataFrame | None
) -> tuple[list[CodedBlock], dict[str, str]]:
    """Give the blocks, and for each product that is in none the reason. `inspections` are matched to the sales."""
    blocks, failures = list[CodedBlock](), dict[str, str]()
    always = choices.always_promoted(sales)
    for names in (always, sorted({*sales.products} - {*always})):
        if names:
            modelled = choices.as_modelled(model, sales.for_products(names))
            for alike in _choose(model, modelled, failures):
                blocks += _learn(alike, modelled, inspections, failures)
    return blocks, failures


def _choose(model: ShelfSettings, sales: Sales, failures: dict[str, str]) -> list[_Chosen]:
    """Choose each product's model, and group the products by it."""
    by_kind = defaultdict[str, _Chosen](list)
    for product in ProductColumns.each(sales):
        try:
            choices.require_a_sale(product)
            choice = choices.choose_model(model, product, choices.choose_emission(model, product))
        except InputError as error:
            failures[product.name] = str(error)
            continue
        by_kind[json.dumps(choice.encoding.to_json() | {"learned": {}})].append((product, choice))
    return list(by_kind.values())


def _learn(
    alike: _Chosen, sales: Sales, inspections: pd.DataFrame | None, failures: dict[str, str]
) -> Iterator[CodedBlock]:
    """Let the terms learn from each product. A user's own term may then give one other columns than the next."""
    sales = sales.for_products([product.name for product, _ in alike])
    first = alike[0][1]
    usual = joined_states([choice.encoding.starting(product.stores) for product, choice in alike])
    periods = periods_to_learn_from(first.encoding, sales, usual)
    is_built_in = all(term.is_built_in() for term in first.encoding.terms)

    encodings = dict[str, Encoding]()  # by their labels
    products = defaultdict[str, dict[str, CodedProduct]](dict)
    stop = 0
    for product, choice in alike:
        start, stop = stop, stop + len(product.stores)
        spanned = np.flatnonzero(periods.has_row[start:stop].any(axis=0))
        own = periods.take(slice(start, stop), slice(spanned[0], spanned[-1] + 1))
        try:
            if encodings and is_built_in:
                labels, learned = next(iter(encodings)), learn_states(choice.encoding, own)
            else:
                encoding = with_learned(choice.encoding, own)
                labels, learned = json.dumps(encoding.labels), encoding.learned
                encodings[labels] = dataclasses.replace(encoding, learned={})
        except InputError as error:
            failures[product.name] = str(error)
            continue
        products[labels][product.name] = CodedProduct(product.category, product.stores, learned)

    for labels, coded in products.items():
        layout = MovingLayout(first.structure, encodings[labels], bool(first.drift))
        yield CodedBlock(layout, sales.for_products(list(coded)), inspections, coded)
