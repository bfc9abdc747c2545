"""Comparing a model with its original on some samples, during a run and after it."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import nn

from ..batches.batch import Batch
from ..batches.holding_out import passages_in
from ..layers.edits import EditLog
from .agreement import Closeness, Tally
from .predictions import Classes, Predictions, Readout
from .resources import Resources

_MOST_KEPT = 256 << 20  # bytes of the original's predictions


class _Case(NamedTuple):
    batch: Batch
    passages: Sequence[int]
    dense: Predictions


@dataclass(frozen=True)
class Reference:
    """The original's predictions. They are kept after compression, so that an export can be judged too."""

    readout: Readout
    cases: Sequence[_Case]

    @property
    def samples(self) -> int:
        return sum(case.batch.size for case in self.cases)

    def closeness_of(self, model: nn.Module) -> Closeness:
        return Closeness.of([Tally.of(self.readout(x.batch.run(model)), x.dense, x.passages) for x in self.cases])


class Judge:
    """Both models take each batch in turn, so memory does not grow with the samples."""

    def __init__(
        self, model: nn.Module, edits: EditLog, readout: Readout, batches: Sequence[Batch], resources: Resources
    ) -> None:
        self.batches, self._model, self._edits, self._readout = list(batches), model, edits, readout
        self._processes, self._room = resources.processes, min(_MOST_KEPT, resources.memory / 8)
        self._passages, self._kept = passages_in(batches), dict[int, _Case]()

    def closeness(
        self, first: int | None = None, change: Callable[[], AbstractContextManager[Any]] = nullcontext
    ) -> Closeness:
        """Judge the model as it is now, or with a `change`, on all the batches or on so many of the `first`."""
        tallies = []
        for index in self._processes.share_of(range(len(self.batches))[:first]):
            dense = self._dense(index)
            with change():
                ours = self._readout(self.batches[index].run(self._model))
            tallies.append(Tally.of(ours, dense, self._passages[index]))
        return Closeness.of([tally for own in self._processes.gather(tallies) for tally in own])

    def reference(self) -> Reference:
        return Reference(self._readout, list(self._kept.values()))

    def _dense(self, index: int) -> Predictions:
        kept, batch = self._kept.get(index), self.batches[index]
        if kept and not (isinstance(kept.dense, Classes) and kept.dense.stride > 1):
            return kept.dense
        with self._edits.undone():
            dense = self._readout(batch.run(self._model))
        if small := dense.thinned(self._room * batch.size / sum(x.size for x in self.batches)):
            self._kept[index] = _Case(batch, self._passages[index], small)
        return dense
