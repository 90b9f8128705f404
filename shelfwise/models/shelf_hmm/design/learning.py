"""What the terms learn from one product's sales before anything is fitted, and the checks of a user's own terms."""

import dataclasses
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import numpy as np

from shelfwise.data.availability.schedule import statuses_of
from shelfwise.data.errors import InputError
from shelfwise.data.tables import Sales
from shelfwise.models.shelf_hmm.design.encoding import Encoding, LearnedStates, States, by_store, stacked_columns
from shelfwise.models.shelf_hmm.design.grid import Grid, with_findings, with_statuses
from shelfwise.models.shelf_hmm.terms import Periods, Term
from shelfwise.models.shelf_hmm.terms.base import State


def periods_to_learn_from(encoding: Encoding, sales: Sales, usual: States) -> Periods:
    rows = with_findings(with_statuses(sales.rows, statuses_of(sales)), None)
    return encoding.design(Grid.of_rows(rows, sales.calendar), usual).periods


def learn_states(encoding: Encoding, periods: Periods) -> LearnedStates:
    learned = dict(encoding.learned)
    for name, term in zip(encoding.names, encoding.terms, strict=True):
        with _naming(term):
            learned[name] = by_store(term.learn(periods), list(periods.stores))
    return learned


def with_learned(encoding: Encoding, periods: Periods) -> Encoding:
    """Add what each term learns from these periods, and the labels of its columns."""
    encoding = dataclasses.replace(encoding, learned=learn_states(encoding, periods))
    states, first_period = encoding.starting(list(periods.stores)), periods.take(periods=slice(1))
    labels = []
    for name, term in zip(encoding.names, encoding.terms, strict=True):
        with _naming(term):
            labels.append(_labels(term, term.follow(first_period, states[name])[0]))
        if not term.is_built_in():
            _require_same_in_pieces(term, periods, states[name], labels[-1])
    return dataclasses.replace(encoding, labels=labels)


@contextmanager
def _naming(term: Term) -> Iterator[None]:
    try:
        yield
    except (KeyError, TypeError, ValueError) as error:
        if isinstance(error, InputError) or term.is_built_in():
            raise
        raise InputError(
            f"{term!r} failed with {error!r}. Its learn must give a first number for each entry of the state. Columns "
            "and entries arrive as arrays of floats, flags too, so compare them and choose with np.where."
        ) from error


def _labels(term: Term, columns: object) -> list[str]:
    if not isinstance(columns, Mapping) or not columns or not all(isinstance(label, str) for label in columns):
        raise InputError(f"The columns method of {term!r} must give a dict, with a label for each column.")
    return list(columns)


def _require_same_in_pieces(term: Term, periods: Periods, state: State, labels: list[str]) -> None:
    """Nightly scoring shows a term a few periods of any series at a time, and a forecast shows it one."""
    whole = stacked_columns(term, term.follow(periods, state)[0], labels, periods)
    half, state = len(periods.numbers) // 2, {name: x[-1:] for name, x in state.items()}
    for piece in (slice(half), slice(half, half + 1), slice(half + 1, None)) if half > 1 else ():
        own = periods.take(slice(-1, None), piece)
        columns, state = term.follow(own, state)
        if not np.allclose(stacked_columns(term, columns, labels, own), whole[-1:, :, piece]):
            raise InputError(
                f"The columns of {term!r} depend on which periods or stores it is shown together. Find constants, "
                "such as a mean or a first date, in its learn, and carry earlier values in its step."
            )
