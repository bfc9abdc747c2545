"""What a long run says when its output is not a terminal."""

import io
import queue

import pytest

from optimum_obc.report import progress


class Log(io.StringIO):
    def __init__(self):
        super().__init__()
        self.lines = queue.SimpleQueue()

    def write(self, text):
        self.lines.put(text)

    def wait_for(self, ending):
        return any(self.lines.get(timeout=60).endswith(ending) for _ in range(5000))


def test_a_log_gets_lines_from_before_the_estimate_to_the_end(monkeypatch):
    monkeypatch.setattr(progress, "_SILENCE", 0.01)
    monkeypatch.setattr("sys.stderr", log := Log())
    shown = progress.Progress(shown=True)
    try:
        assert log.wait_for(" 0% getting ready")
        shown.expect({"first": 1.0, "second": 3.0})
        with shown.task("second", "the second layer") as advance:
            advance(0.5)
            assert log.wait_for(("37% the second layer", "38% the second layer"))
    finally:
        shown.close()


def test_a_task_that_reports_nothing_moves_with_the_clock(monkeypatch):
    monkeypatch.setattr(progress, "_SILENCE", 0.01)
    monkeypatch.setattr("sys.stderr", log := Log())
    shown = progress.Progress(shown=True)
    try:
        shown.expect({"first": 0.01, "second": 0.01})
        with shown.task("first", "the first layer"):
            assert log.wait_for(" 50% the first layer")
    finally:
        shown.close()


def test_the_bar_does_not_go_back_when_more_work_turns_up():
    bar = progress.Progress()
    bar.expect({"first": 3, "second": 1})
    with bar.task("first", "first"):
        pass
    bar.expect({"third": 100})
    assert bar._position() / bar._total == pytest.approx(0.75)
