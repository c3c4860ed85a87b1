"""Whom to take out of a log: those with the most events, those with the oddest rows, and anyone."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator

import numpy as np

from beam_dp.evaluation.removal.assumed import AssumedPeople
from beam_dp.evaluation.removal.copies.base import Edits
from beam_dp.evaluation.removal.index import NO_UNIT, Index
from beam_dp.privacy.sorting import starts
from beam_dp.spec.types import Spec

KINDS = ("heaviest", "oddest", "at random")


@dataclasses.dataclass(frozen=True)
class Person:
    kind: str
    who: str
    edits: Edits


class KnownPeople:
    """With `input.person`. A candidate is an id in one unit, or a row that has no id."""

    def __init__(self, index: Index, spec: Spec) -> None:
        self._index, self._spec = index, spec
        nameless = np.where(index.person == 0, np.arange(len(index.person)), 0)
        order = np.lexsort([index.unit, index.person, nameless])
        first = np.flatnonzero(starts(index.person[order], index.unit[order], nameless[order]))
        events = index.events[index.events["is_used"]]
        amounts = np.bincount(events["row"], events["amount"], len(order))
        self._rows = order[first]
        self.weights = np.add.reduceat(amounts[order], first)
        self.oddness = np.maximum.reduceat(index.oddness[order], first)

    def take_out(self, candidate: int) -> tuple[str, Edits]:
        index, row = self._index, int(self._rows[candidate])
        if not index.person[row]:
            return f"no id: {index.place(row)}", {row: None}
        # A row with no readable time may be from any of the person's units.
        is_own = (index.person == index.person[row]) & np.isin(
            index.unit, [index.unit[row], NO_UNIT]
        )
        who = index.names[row].as_py()[:40]
        if (unit := self._spec.privacy.unit) != "release" and index.unit[row] != NO_UNIT:
            who += f", the {unit} of {self._spec.time.by(unit).label(index.unit[row])[:10]}"
        return who, dict.fromkeys(np.flatnonzero(is_own).tolist())


def choose_people(index: Index, spec: Spec, rng: np.random.Generator) -> Iterator[Person]:
    """One of each kind in turn, and nobody twice."""
    people = (KnownPeople if spec.input.person else AssumedPeople)(index, spec)
    shuffled = rng.permutation(len(people.weights))  # which also settles ties

    def by(scores: np.ndarray) -> np.ndarray:
        return shuffled[np.argsort(-scores[shuffled], kind="stable")]

    counted = people.weights > 0
    rankings = [
        by(people.weights)[: counted.sum()],
        by(people.oddness),
        shuffled[counted[shuffled]],
    ]
    tried: set[int] = set()
    turns = (_of_kind(*each, tried, people.take_out) for each in zip(KINDS, rankings))
    return filter(None, itertools.chain.from_iterable(itertools.zip_longest(*turns)))


def _of_kind(
    kind: str, ranking: np.ndarray, tried: set[int], take_out: Callable[[int], tuple[str, Edits]]
) -> Iterator[Person]:
    for candidate in map(int, ranking):
        if candidate not in tried:
            tried.add(candidate)
            yield Person(kind, *take_out(candidate))
