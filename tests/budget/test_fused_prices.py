"""The prices of convolutions whose batch norm joins their kernel."""

import pytest
import torch
from torch import nn

from optimum_obc import Budget, OBCError, freeze
from optimum_obc.batches.batch import Batch
from optimum_obc.config.level import Level
from optimum_obc.layers.kinds import all_layers
from optimum_obc.runtimes import RUNTIMES
from optimum_obc.runtimes.stand_ins import stand_in_module
from optimum_obc.runtimes.timings import measure_timings

from .. import tiny

pytestmark = tiny.may_warn(tiny.RUINED)

INT8, WITH_ZEROS = Level(None, 1, 7, True, None, 8), Level(0.6, 4, 7, True, None, 8)
IMAGES = torch.randn(32, 16, 6, 6, generator=torch.Generator().manual_seed(0))


def two_convolutions(norm=nn.BatchNorm2d):
    torch.manual_seed(0)
    return nn.Sequential(nn.Conv2d(16, 64, 1), norm(64), nn.ReLU(), nn.Conv2d(64, 16, 1), norm(16)).eval()


def test_a_level_that_fuses_saves_the_time_until_the_next_layer(clock):
    model, clock.each_activation = two_convolutions(), 3000
    menus = dict.fromkeys(all_layers(model), [Level(), INT8, Level(bits=4)])
    with torch.no_grad():
        table = measure_timings(RUNTIMES["frozen"], model, Batch((IMAGES,), {}, 32), menus, [], list(menus)).table
    whole = 1024 + 3000 + 1024
    assert table["other"] == pytest.approx(0, abs=1e-9)
    assert table["layers"]["0"] == pytest.approx({"dense": 4024 / whole, "w7s+a8": 512 / whole, "w4": 4024 / whole})
    assert table["layers"]["3"] == pytest.approx({"dense": 1024 / whole, "w7s+a8": 512 / whole, "w4": 1024 / whole})


@pytest.mark.parametrize("level", [INT8, WITH_ZEROS])
def test_a_fused_call_does_all_of_the_layers_work(level):
    layer = all_layers(two_convolutions())[0]
    with torch.no_grad():
        timed = RUNTIMES["frozen"].fused_call(layer, level, IMAGES)()
        expected = freeze(stand_in_module(layer, level))(IMAGES)
    assert type(timed) is torch.Tensor
    torch.testing.assert_close(timed if level.sparsity else timed.movedim(-1, 1), expected, atol=0.02, rtol=0)


def test_fused_convolutions_get_no_zeros_and_keep_whole_vectors_of_channels(clock):
    budget = Budget("latency", 10, runtime="frozen")  # int8 and 16 of the 64 channels give 8
    report = tiny.compressed(two_convolutions(nn.Identity), IMAGES, budget=budget)[1]
    assert report.speed["speed_up"] >= 10
    with pytest.raises(
        OBCError, match=r"the best with these levels is (7\.99|8\.00)x. Ask for less, use larger batches"
    ):
        tiny.compressed(two_convolutions(), IMAGES, budget=budget)


def test_a_menu_of_the_users_own_keeps_its_zeros(clock):
    zeros = {"bits": 7, "symmetric": True, "activation_bits": 8, "sparsity": 0.6, "block_size": 4}
    budget = Budget("latency", 4.5, runtime="frozen", levels=[{}, zeros])
    report = tiny.compressed(two_convolutions(), IMAGES, budget=budget)[1]
    assert {layer.level for layer in report.layers.values()} == {str(WITH_ZEROS)}
