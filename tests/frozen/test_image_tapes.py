"""A convolutional network that is replayed gives what it gives by itself."""

import copy
import random
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
import transformers as hf
from torch.utils._pytree import tree_leaves

from optimum_obc import freeze
from optimum_obc.config.level import Level
from optimum_obc.frozen import replaying
from optimum_obc.frozen.tapes import Tape
from optimum_obc.layers.edits import EditLog
from optimum_obc.layers.kinds import Convolution, all_layers
from optimum_obc.runtimes.stand_ins import install_stand_in

from .test_methods import stored

SIZES = {"embedding_size": 16, "hidden_sizes": [64, 128], "depths": [2, 1]}
INT8, WITH_ZEROS = (Level(zeros, 4, 7, symmetric=True, activation_bits=8) for zeros in (None, 0.7))


def frozen_network(model=None, choose=lambda: INT8):
    model = (model or hf.ResNetForImageClassification(hf.ResNetConfig(**SIZES))).eval()
    for layer in all_layers(model):
        if isinstance(layer, Convolution) and (level := choose() if layer.shape[2] % 4 == 0 else INT8):
            install_stand_in(layer, level, EditLog())
    return freeze(model)


def images(count=2):
    return torch.randn(count, 3, 40, 44)


def check(frozen, x, **options):
    """A copy has no tape yet."""
    ours, expected = frozen(x, **options), copy.deepcopy(frozen)(x, **options)
    assert type(ours) is type(expected)
    torch.testing.assert_close(tree_leaves(ours), tree_leaves(expected), equal_nan=True)
    return ours


@pytest.fixture
def replays(monkeypatch):
    found, real = [], Tape.run
    monkeypatch.setattr(Tape, "run", lambda *args: found.append(1) or real(*args))
    with torch.no_grad():
        yield found


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("seed", range(6))
def test_any_mix_of_levels(seed, mode, replays):
    draw, options = random.Random(seed), {"output_hidden_states": seed % 2 == 0, "return_dict": seed % 3 > 0}
    model = hf.ResNetModel(hf.ResNetConfig(**SIZES, layer_type=draw.choice(["basic", "bottleneck"])))
    frozen = frozen_network(model, lambda: draw.choice([INT8, INT8, None, WITH_ZEROS][: 2 + seed // 2]))
    with mode():
        outputs = [check(frozen, images(count), **options) for count in (2, 1, 2, 1, 2)]
        before = copy.deepcopy(outputs)
        for count in (1, 2):
            check(frozen, images(count), **options)
    assert len(replays) == 3
    torch.testing.assert_close(tree_leaves(outputs), tree_leaves(before))  # a later call leaves them alone


@pytest.mark.parametrize(
    "kind, options",
    [("RegNet", SIZES | {"groups_width": 16}), ("MobileNetV2", {"depth_multiplier": 0.25})],
)
def test_other_networks(kind, options, replays):
    frozen = frozen_network(getattr(hf, f"{kind}Model")(getattr(hf, f"{kind}Config")(**options)))
    for _ in range(4):
        check(frozen, images(), output_hidden_states=True)


def norm_of(model):
    return model.resnet.encoder.stages[0].layers[1].layer[0].normalization


CHANGES = {
    "in place": lambda model: norm_of(model).weight.data.mul_(3),
    "new data": lambda model: setattr(norm_of(model).bias, "data", norm_of(model).bias + 1),
    "new buffer": lambda model: setattr(norm_of(model), "running_mean", norm_of(model).running_mean + 1),
    "attribute": lambda model: setattr(norm_of(model), "eps", 2.0),
    "config": lambda model: setattr(model.config, "output_hidden_states", True),
    "hook": lambda model: norm_of(model).register_forward_hook(lambda _, __, y: -y),
    "module": lambda model: setattr(model.resnet.embedder.embedder, "activation", torch.nn.Tanh()),
    "shared memory": lambda model: model.share_memory(),
    "weights": lambda model: model.load_state_dict(frozen_network().state_dict()),
    "NaN": lambda model: norm_of(model).bias.data.fill_(torch.nan),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_change_to_the_model_is_noticed(change, replays):
    frozen = frozen_network()
    for _ in range(3):
        frozen(images())
    assert replays
    CHANGES[change](frozen)
    for _ in range(2):
        check(frozen, images())


def test_a_nan_spoils_only_its_own_image_and_call(replays):
    frozen, spoiled = frozen_network(), images()
    spoiled[0, 0, 0, 0] = torch.nan
    for x in (images(), images(), spoiled, images()):
        assert check(frozen, x).logits.isnan().any(1).tolist() == [x is spoiled, False]
    assert replays


def test_threads_and_copies_have_tapes_of_their_own(replays):
    frozen, inputs = frozen_network(), [images() for _ in range(24)]
    expected = [frozen(x).logits for x in inputs]
    with ThreadPoolExecutor(3) as pool:
        torch.testing.assert_close([y.logits for y in pool.map(torch.no_grad()(frozen), inputs)], expected)
    reopened = stored(frozen)
    torch.testing.assert_close([reopened(x).logits for x in inputs[:3]], expected[:3])


def test_tapes_stay_within_their_memory(replays, monkeypatch):
    monkeypatch.setattr(replaying, "MOST_BYTES", 1 << 20)
    frozen = frozen_network()
    for count, expected in ((32, 0), (1, 1)):
        for _ in range(3):
            check(frozen, images(count))
        assert len(replays) == expected
