import pytest
import torch
from torch import nn

from optimum_obc import Compressor, OBCConfig, OBCWarning, solve_layer
from optimum_obc.calibration import replay
from optimum_obc.storage.spill import SpillCache

from .. import tiny

pytestmark = tiny.may_warn(tiny.RUINED, tiny.MOSTLY_UNCHANGED, tiny.FEW_SAMPLES)


@pytest.mark.parametrize("outputs", [4, 24])
@pytest.mark.parametrize("bias", [False, True])
def test_the_second_layer_is_fitted_as_the_formula_says(bias, outputs):
    model = nn.Sequential(nn.Linear(16, 32), nn.Tanh(), nn.Linear(32, outputs, bias=bias)).double()
    x = torch.cat(tiny.vectors()).double()
    ours = tiny.compressed(model, x, sparsity="2:4", method="exact")[0].model
    dense, drifted, weight = tiny.output(model[:2], x), tiny.output(ours[:2], x), model[2].weight.detach()
    if bias:
        dense, drifted = dense - dense.mean(0), drifted - drifted.mean(0)
        torch.testing.assert_close(tiny.output(ours, x).mean(0), tiny.output(model, x).mean(0))
    gram = drifted.T @ drifted
    target = (
        weight
        + weight @ (dense - drifted).T @ drifted @ (gram + 0.01 * gram.diagonal().mean() * torch.eye(32)).inverse()
    )
    torch.testing.assert_close(
        ours[2].weight, solve_layer(target, gram, OBCConfig(sparsity="2:4", method="exact")).weight
    )


@pytest.mark.parametrize(
    "name, settings",
    [("bert", {"bits": 3}), ("convnet", {"sparsity": 0.7}), ("sequential", {"bits": 8, "activation_bits": 3})],
)
def test_the_defaults_beat_the_papers_setting_on_new_data(name, settings):
    model, data = tiny.build(name)
    unseen, *more = (tiny.ARCHITECTURES[name][1]() for _ in range(4))
    data = sum(more, data)
    ours, papers = (tiny.compressed(model, data, **settings, **more)[0].model for more in ({}, tiny.PAPER))
    assert tiny.error(ours, model, unseen) < tiny.error(papers, model, unseen)


class Tangled(nn.Module):
    """Long skips, a residual outside its block, a result that nobody takes, and a value left on a module."""

    def __init__(self):
        super().__init__()
        self.blocks, self.relu = nn.ModuleList(tiny.mlp(16, 16, 16) for _ in range(4)), nn.ReLU(inplace=True)
        self.blocks[1][0].register_forward_hook(lambda module, _, output: setattr(module, "seen", output.sin()))

    def forward(self, x):
        first = self.blocks[0](x)
        self.relu(first)
        x = first + self.blocks[1](first)
        return self.blocks[3](self.blocks[2](x) + first + self.blocks[1][0].seen)


@pytest.mark.filterwarnings("error:.*cannot be replayed")
@pytest.mark.parametrize("name", [*tiny.ARCHITECTURES, "tangled"])
@tiny.may_warn("found no normalization layer")
def test_replay_changes_nothing(name, monkeypatch):
    model, data = (Tangled(), tiny.vectors()) if name == "tangled" else tiny.build(name)
    settings = {"sparsity": 0.5, "method": "exact", "correction": "match"}
    replayed = tiny.compressed(model, data[:2], **settings)[0].model
    monkeypatch.setattr(replay, "trace", lambda *_: {})
    assert tiny.same_weights(replayed, tiny.compressed(model, data[:2], **settings)[0].model)


class Counting(nn.Sequential):
    """State outside any tensor, which no trace can see."""

    def forward(self, x):
        self.count = 1
        for block in self:
            with block.register_forward_hook(lambda *_: setattr(self, "count", self.count + 1)):
                x = block(x * self.count)
        return x


def test_a_model_that_cannot_be_replayed_is_rerun_and_says_so(monkeypatch):
    model, data = Counting(*tiny.mlp()), tiny.vectors()
    with pytest.warns(OBCWarning, match="cannot be replayed"):
        ours = tiny.compressed(model, data, bits=4)[0].model
    monkeypatch.setattr(replay, "trace", lambda *_: {})
    assert tiny.same_weights(ours, tiny.compressed(model, data, bits=4)[0].model)


@pytest.mark.parametrize("build", [tiny.bert, tiny.llama])
def test_passes_and_caches_do_not_grow_with_depth(build, monkeypatch):
    data, peaks, put = tiny.tokens(16, 2), [], SpillCache.put
    monkeypatch.setattr(
        SpillCache, "put", lambda cache, x: (x.ndim == 3 and peaks.append(cache.held), put(cache, x))[1]
    )
    for depth in (2, 8):
        model, calls = build(layers=depth), []
        layers = [module for name, module in model.named_modules() if isinstance(module, nn.Linear) and "layer" in name]
        for layer in layers:
            layer.register_forward_hook(lambda *_, calls=calls: calls.append(1))
        Compressor(model, OBCConfig(sparsity=0.5, method="exact")).compress(data, progress=False)
        assert len(calls) / len(layers) / len(data) < 10
        assert max(peaks) < 10 * 32 * 12 * 16 * 4  # ten hidden states of all the samples


class Stemmed(nn.Module):
    def __init__(self, stem, blocks):
        super().__init__()
        self.stem, self.blocks = stem, blocks

    def forward(self, x):
        return self.blocks(self.stem(x))


def test_a_stem_that_widens_its_input_is_not_rerun_for_each_layer():
    body = Stemmed(nn.Linear(16, 32), nn.Sequential(*(nn.Linear(32, 32) for _ in range(12))))
    model, data, calls = Stemmed(body, nn.Linear(32, 4)), tiny.vectors(), []
    body.stem.register_forward_hook(lambda *_: calls.append(1))
    Compressor(model, OBCConfig(sparsity=0.5, method="exact")).compress(data, progress=False)
    assert len(calls) / len(data) < 10


def test_spilling_changes_nothing(tmp_path, monkeypatch):
    model, data = tiny.build("bert")
    expected = tiny.compressed(model, data, bits=4)[0].model
    monkeypatch.setattr("optimum_obc.calibration.resources._MOST_ACTIVATIONS", 0)
    monkeypatch.setattr("optimum_obc.storage.weights._MOST_ORIGINALS", 0)
    assert tiny.same_weights(tiny.compressed(model, data, bits=4, work_dir=tmp_path)[0].model, expected)
    assert not list(tmp_path.glob("spill*"))


class Routed(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.experts = nn.Linear(16, 16), nn.ModuleList(nn.Linear(16, 16) for _ in range(3))

    def forward(self, x):
        x = self.first(x)
        result = torch.zeros_like(x)
        for index, expert in enumerate(self.experts):
            chosen = (x[:, 0] > 0).long() == index
            result[chosen] = expert(x[chosen])
        return result


def test_experts_behind_a_router():
    model, data = Routed(), tiny.vectors()
    compressor, report = tiny.compressed(model, data, bits=4)
    assert list(report.skipped) == ["experts.2"] and tiny.error(compressor.model, model, data) < 0.1
