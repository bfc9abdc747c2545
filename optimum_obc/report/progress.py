"""A progress bar whose length is the estimated work, not the number of layers."""

import math
import sys
import threading
import time
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager

from tqdm.auto import tqdm

_MOST_BEFORE_MORE = 0.99  # so that some of the bar is left for tasks that turn up late
_SILENCE = 15  # the most seconds between two lines in a log


class Progress:
    """A task that says nothing of its progress moves with the clock, and slows down as it nears its estimate."""

    def __init__(self, shown: bool = False) -> None:
        self._seconds: dict[str, float] = {}
        self._shown = shown
        self._left: dict[Hashable, float] = {}
        self._bar = tqdm(disable=True)
        self._title, self._start = "getting ready", time.perf_counter()
        self._done, self._total = 0.0, math.inf
        self._running = 0.0, self._start  # what was left of the present task when it last reported, and when that was
        self._closed = threading.Event()
        if shown:
            threading.Thread(target=self._beat, daemon=True).start()

    @property
    def seconds(self) -> dict[str, float]:
        """The time so far, of each stage and in total."""
        return self._seconds | {"total": time.perf_counter() - self._start}

    def say(self, text: str) -> None:
        if self._shown:
            tqdm.write(text, file=sys.stderr)

    def expect(self, seconds: Mapping[Hashable, float]) -> None:
        """Set the estimate of each task that is still to do."""
        self._left = dict(seconds)
        left, share = sum(seconds.values()) + 1e-6, min(self._done / self._total, _MOST_BEFORE_MORE)
        self._done = left * share / (1 - share)  # the new tasks share out the rest of the bar, which never goes back
        total = self._done + left
        if self._bar.disable:  # with None, it shows on a terminal and in a notebook, but not in a log
            layout = "{percentage:3.0f}%|{bar}| {elapsed}<{remaining} {desc}"
            self._bar = tqdm(total=total, disable=None if self._shown else True, bar_format=layout, smoothing=0)
        self._bar.total = self._total = total
        self._bar.n = self._done

    def _position(self) -> float:
        left, since = self._running
        return self._done + (left * math.tanh((time.perf_counter() - since) / left) if left else 0.0)

    def _beat(self) -> None:
        """Move the bar, or else write a line now and then."""
        said = time.perf_counter()
        while not self._closed.wait(min(1, _SILENCE)):
            if not self._bar.disable:
                self._bar.update(max(0.0, min(self._position(), self._total) - self._bar.n))
            elif time.perf_counter() - said >= _SILENCE:
                said = time.perf_counter()
                minutes, seconds = divmod(int(time.perf_counter() - self._start), 60)
                self.say(f"{minutes}:{seconds:02} {min(self._position() / self._total, 0.99):4.0%} {self._title}")

    @contextmanager
    def task(self, key: Hashable, title: str) -> Iterator[Callable[[float], None]]:
        """Show a task's title, and yield a function to report its finished shares with."""
        whole = self._left.get(key, 0.0)

        def advance(share: float) -> None:
            step = min(share * whole, self._left.get(key, 0.0))
            self._left[key] = self._left.get(key, 0.0) - step
            self._running = self._left[key], time.perf_counter()
            self._done += step

        self._show(title)
        advance(0)
        yield advance
        advance(1)

    @contextmanager
    def titled(self, title: str) -> Iterator[None]:
        """Name a stage within a task."""
        before = self._title
        self._show(title)
        yield
        self._show(before)

    def _show(self, title: str) -> None:
        self._title = title
        if not self._bar.disable:
            self._bar.set_description_str(title)

    @contextmanager
    def timed(self, stage: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self._seconds[stage] = self._seconds.get(stage, 0.0) + time.perf_counter() - start

    def close(self) -> None:
        self._closed.set()
        if not self._bar.disable:
            self._bar.set_description_str("", refresh=False)
            self._bar.leave = False
        self._bar.close()
