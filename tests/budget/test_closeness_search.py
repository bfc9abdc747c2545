"""The search's next step after a fit, on a made-up menu."""

from types import SimpleNamespace

import pytest

from optimum_obc import Budget, OBCConfig
from optimum_obc.budget.closeness_search import ClosenessSearch
from optimum_obc.budget.search import Choice, Scores
from optimum_obc.calibration.agreement import Closeness
from optimum_obc.layers.edits import EditLog

HARMLESS = Choice({}, {}, cost=40, reduction=2.5, harm=1.0)


class Space:
    """The dense model costs 100. Harm grows evenly on the way to the harmless steps, and steeply after them."""

    limit, floor = 100.0, 10.0

    def __init__(self, highest=100.0):
        self._highest = highest

    def choose(self, scores, limit):
        cost = min(limit, self._highest)
        harm = (100 - cost) / 60 if cost >= 40 else 1 + (40 - cost)
        return Choice({}, {}, cost, 100 / cost, harm)

    def after_harmless_steps(self, scores):
        return Space(HARMLESS.cost), scores


@pytest.fixture
def search():
    config = OBCConfig(budget=Budget("flops", closeness=0.97))
    run = SimpleNamespace(config=config, data=SimpleNamespace(seed=0), edits=EditLog())
    return ClosenessSearch(run, Space(), Scores({}, {}, harmless=frozenset(["a layer"])), None)


@pytest.mark.parametrize("agreement", [0.96, 0.9, 0.5])
def test_after_cuts_that_missed_the_harmless_steps_get_a_fit_of_their_own(agreement, search):
    with_cuts = Space().choose(None, 39)
    closeness = Closeness({"agreement": agreement}, power=1)
    assert search.after(with_cuts, closeness, may_grow=True) == HARMLESS


def test_harmless_steps_that_missed_give_way_to_fewer(search):
    milder = search.after(HARMLESS, Closeness({"agreement": 0.9}), may_grow=False)
    assert 0 < milder.harm <= 0.3 * HARMLESS.harm
