"""Many products' fits, kept in parts. A part is a block of pooled products, or one product's fit with all its draws."""

from abc import abstractmethod
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any, cast

import xarray as xr

from shelfwise.core import fit_file, registry
from shelfwise.core.fit import Fit
from shelfwise.data.tables import Sales
from shelfwise.models.shelf_hmm.chain_level import ChainLevel
from shelfwise.models.shelf_hmm.states.blocks import FittedBlock
from shelfwise.models.shelf_hmm.states.posterior import ShelfPosterior
from shelfwise.retail.store.pooled import PooledFits

Part = PooledFits | ShelfPosterior
Contents = tuple[dict[str, Any], dict[str, xr.Dataset]]  # of a file: its header and its groups


class FitStore(Mapping[str, ShelfPosterior]):
    """Maps each product to its fit."""

    @property
    @abstractmethod
    def summaries(self) -> Mapping[str, Mapping[str, Any]]:
        """Each product's row of `verdicts`, in order."""

    @abstractmethod
    def parts(self, products: Collection[str] | None = None) -> Iterator[Part]:
        """Give those that hold any of these products, or all of them."""

    @abstractmethod
    def chain(self) -> ChainLevel | None: ...

    def calibration(self) -> Fit | None:
        return None

    def blocks(self, products: Collection[str] | None = None) -> Iterator[FittedBlock]:
        return (part.block for part in self.parts(products))

    @property
    def first_part(self) -> Part:
        """It shows what all the parts share, such as the model and how the sales were read."""
        return next(self.parts([next(iter(self))]))

    @property
    def like(self) -> Sales:
        return self.first_part.sales

    def __getitem__(self, product: str) -> ShelfPosterior:
        if product not in self:
            raise KeyError(product)
        part = next(self.parts([product]))
        if not isinstance(part, PooledFits):
            return part
        chain = self.chain()
        assert chain is not None and chain.joint is not None
        return part.view(product, chain.joint)

    def __contains__(self, product: object) -> bool:
        return product in self.summaries

    def __iter__(self) -> Iterator[str]:
        return iter(self.summaries)

    def __len__(self) -> int:
        return len(self.summaries)


class FitsInMemory(FitStore):
    def __init__(self, parts: Iterable[Part], chain: ChainLevel | None = None, calibration: Fit | None = None) -> None:
        self._parts = {name: part for part in parts for name in products_of(part)}
        self._summaries = {name: summary_of(self._parts[name], name) for name in sorted(self._parts)}
        self._chain = chain
        self._calibration = calibration
        self._opened: dict[str, ShelfPosterior] = {}

    @property
    def summaries(self) -> Mapping[str, Mapping[str, Any]]:
        return self._summaries

    def parts(self, products: Collection[str] | None = None) -> Iterator[Part]:
        names = self if products is None else (name for name in products if name in self)
        return iter(dict.fromkeys(self._parts[name] for name in names))

    def chain(self) -> ChainLevel | None:
        return self._chain

    def calibration(self) -> Fit | None:
        return self._calibration

    def __getitem__(self, product: str) -> ShelfPosterior:
        if product not in self._opened:
            self._opened[product] = super().__getitem__(product)
        return self._opened[product]


def products_of(part: Part) -> list[str]:
    return list(part.block.products) if isinstance(part, PooledFits) else [part.product]


def summary_of(part: Part, product: str) -> Mapping[str, Any]:
    return part.block.products[product].summary if isinstance(part, PooledFits) else part.summary_row()


def contents_of(parts: Sequence[Part], failures: Mapping[str, str]) -> Contents:
    headers, groups = fit_file.numbered([part.file_contents() for part in parts])
    return {"kind": "shelf_hmm", "products": headers, "failures": dict(failures)}, groups


def restore_parts(header: Mapping[str, Any], groups: Mapping[str, xr.Dataset], path: object) -> list[Part]:
    """Give those in a file of several, or the one in a product's own."""
    if "products" not in header:
        return [cast(ShelfPosterior, registry.restore(header, groups, path))]
    parts, numbered = list[Part](), fit_file.parts_of(groups)
    for at, own in enumerate(header["products"]):
        if "block" in own:
            parts.append(PooledFits.restore(own, numbered[str(at)], path))
        else:
            parts += restore_parts(own, numbered[str(at)], path)
    return parts
