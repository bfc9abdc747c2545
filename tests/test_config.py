import copy
import json

import pytest

from optimum_obc import Budget, OBCConfig, OBCError
from optimum_obc.budget.menus import MENUS
from optimum_obc.config.level import MENU_NAMES, Level, parse_level
from optimum_obc.config.settings import level_for


@pytest.mark.parametrize(
    "settings, message",
    [
        ({"sparsity": 50}, "from 0 to below 1"),
        ({"sparsity": "4:2"}, "N < M"),
        ({"sparsity": float("nan")}, "share"),
        ({"bits": 1}, "2 to 8"),
        ({"bits": True}, "2 to 8"),
        ({"sparsty": 0.5}, "Did you mean 'sparsity'"),
        ({"method": "gptq"}, "exact, refined, fast"),
        ({"targets": "fc"}, "list of glob patterns"),
        ({"sparsity": "2:4", "block_size": 4}, "does not go with"),
        ({"group_size": 32}, "Set bits"),
        ({"overrides": {"fc": {"bit": 4}}}, "Did you mean 'bits'"),
        ({"budget": 4}, "Budget"),
    ],
)
def test_bad_settings_say_what_is_accepted(settings, message):
    with pytest.raises(OBCError, match=message):
        OBCConfig(**settings)


@pytest.mark.parametrize(
    "arguments, options",
    [
        (("speed", 2), {}),
        (("flops", 0.25), {}),
        (("flops", 2), {"levels": []}),
        (("latency", 2), {"timings": "nowhere.json"}),
    ],
)
def test_bad_budgets_are_refused(arguments, options):
    with pytest.raises(OBCError):
        Budget(*arguments, **options)


def test_round_trip_keeps_the_order_of_overrides_and_drops_the_dataset():
    overrides = {"z*": {"bits": 8}, "*a": {"bits": 2}}
    config = OBCConfig(
        bits=4, overrides=overrides, budget=Budget("size", 3, levels=[{"bits": 3}]), dataset=iter(["secret"])
    )
    text = json.dumps(config.to_dict(), sort_keys=True)
    restored = OBCConfig.from_dict(json.loads(text))
    assert restored == config and level_for(restored, "za").bits == 2 and "secret" not in text
    assert copy.deepcopy(config).dataset is config.dataset
    with pytest.raises(OBCError, match="Upgrade"):
        OBCConfig.from_dict(config.to_dict() | {"version": 5})


def test_the_names_of_levels_parse_back():
    assert tuple(MENUS) == MENU_NAMES
    for level in (Level(**choice) for menu in MENUS.values() for choice in menu):
        assert str(Level(**parse_level(str(level)))) == str(level)
