"""Other programs' load, as the system would report it."""

from types import SimpleNamespace

import pytest
import torch

from optimum_obc import cores


@pytest.fixture
def machine(monkeypatch):
    """Four cores. `work(seconds, own, others)` lets so many of them be busy."""
    state = SimpleNamespace(clock=0.0, own=0.0, busy=0.0)

    def work(seconds, own, others):
        state.clock, state.own = state.clock + seconds, state.own + own * seconds
        state.busy += (own + others) * seconds

    monkeypatch.setattr(cores, "_WINDOW", 0.25)
    monkeypatch.setattr(cores, "time", SimpleNamespace(monotonic=lambda: state.clock))
    monkeypatch.setattr(cores._Usage, "now", lambda: cores._Usage(state.clock, state.own, [state.busy / 4] * 4))
    monkeypatch.setattr(cores, "_watch", cores._Watch())
    return work


def test_threads_give_way_to_other_programs_and_come_back(machine):
    for own, others, expected in [(4, 0, 4), (3.3, 0.7, 3), (3, 1, 3), (0.1, 3.9, 1), (1, 0.2, 4)]:
        machine(1, own, others)
        assert cores.usable_threads(4) == expected and cores.usable_threads(1) == 1


@pytest.mark.parametrize("others, expected", [(0, [4]), (2, [4, 2])])
def test_a_timing_that_is_disturbed_is_taken_again_on_fewer_threads(machine, others, expected):
    torch.set_num_threads(4)
    seen = []

    def timing():
        seen.append(torch.get_num_threads())
        machine(3, 4 - others, others)
        return seen[-1]

    assert cores.undisturbed(timing) == expected[-1] and seen == expected and torch.get_num_threads() == 4
