import pytest
import torch
import transformers as hf
from safetensors.torch import load_file
from torch import nn

from optimum_obc import Budget, Compressor, OBCConfig, OBCWarning, load, solve_layer
from optimum_obc.fitting import layer, memory
from optimum_obc.pipeline import estimate
from optimum_obc.pipeline.memory import peak_bytes

from .. import tiny
from ..devices import emulated

SIZES = {
    "vocab_size": 40,
    "hidden_size": 64,
    "num_hidden_layers": 1,
    "num_attention_heads": 2,
    "num_key_value_heads": 2,
}
SIZES |= {"intermediate_size": 64, "num_experts_per_tok": 2}
QWEN = {"moe_intermediate_size": 64, "shared_expert_intermediate_size": 32, "num_experts": 4}
MODELS = {
    "mixtral": lambda: hf.MixtralForCausalLM(hf.MixtralConfig(**SIZES, num_local_experts=4)),
    "qwen": lambda: hf.Qwen2MoeForCausalLM(hf.Qwen2MoeConfig(**SIZES, **QWEN)),
    "gpt-oss": lambda: hf.GptOssForCausalLM(hf.GptOssConfig(**SIZES, num_local_experts=4, head_dim=8)),
    "llama 4": lambda: hf.Llama4ForCausalLM(hf.Llama4TextConfig(**SIZES, num_local_experts=4, head_dim=8)),
}


@pytest.mark.parametrize("name", MODELS)
def test_experts_are_packed_and_reload_exactly(name, tmp_path):
    model, data = MODELS[name]().eval(), tiny.tokens()
    model.save_pretrained(tmp_path / "source")
    model = type(model).from_pretrained(tmp_path / "source")  # through transformers' conversion of their layout
    compressor, report = tiny.compressed(model, data, bits=4, method="fast", correction="none")
    for format in ("dense", "packed"):
        compressor.save_pretrained(tmp_path / format, format)
        assert tiny.error(load(tmp_path / format), compressor.model, data) < tiny.ROUNDING
    packed = {key: x for key, x in load_file(tmp_path / "packed/model.safetensors").items() if key in report.layers}
    assert len(packed) == 2 and all(6 * x.nbytes < model.get_parameter(key).nbytes for key, x in packed.items())


class Routed(nn.Module):
    """Square matrices, so that only the forward pass tells which axis is the input. The last expert gets nothing."""

    def __init__(self, product):
        super().__init__()
        self.experts, self.product = nn.Parameter(torch.randn(3, 16, 16)), product

    def forward(self, x):
        result = torch.zeros_like(x)
        for index, matrix in enumerate(self.experts):
            chosen = (x[:, 0] > 0).long() == index
            result[chosen] = self.product(x[chosen], matrix)
        return result


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("settings", [{"sparsity": "2:4"}, {"sparsity": 0.75}, {"bits": 3}])
def test_each_expert_is_solved_from_its_own_tokens(settings, transposed, tmp_path):
    product = torch.matmul if transposed else nn.functional.linear
    model, x = Routed(product).double(), torch.cat(tiny.vectors()).double()
    with pytest.warns(OBCWarning, match=r"experts saw fewer tokens.*experts: 2 \(0\)"):
        compressor, _ = tiny.compressed(model, x, **settings, **tiny.PAPER)
    for index, tokens in enumerate([x[x[:, 0] <= 0], x[x[:, 0] > 0], torch.eye(16).double()]):
        ours, dense = (m.experts[index].T if transposed else m.experts[index] for m in (compressor.model, model))
        expected = solve_layer(dense.contiguous(), tokens.T @ tokens, OBCConfig(method="exact", **settings)).weight
        torch.testing.assert_close(ours, expected)
    for format in ("packed", "dense"):
        compressor.save_pretrained(tmp_path, format)
        assert tiny.same_weights(load(tmp_path, Routed(product).double()), compressor.model)


class Uneven(nn.Module):
    """The experts differ in their weights' size, in their inputs' size, and in their tokens. The last gets none."""

    def __init__(self):
        super().__init__()
        self.experts = nn.Parameter(torch.randn(5, 24, 32) * torch.tensor([1, 1e-3, 30, 1, 1])[:, None, None])

    def forward(self, x):
        shares = x[:200], 50 * x[200:250], x[250:254] / 50, x[254:]
        return torch.cat([tokens @ matrix.T for tokens, matrix in zip(shares, self.experts, strict=False)])


@tiny.may_warn(tiny.FEW_SAMPLES, tiny.RUINED)
@pytest.mark.parametrize("scheme", ["Q4_0", "NVFP4A16", "Q8_0"])
@pytest.mark.parametrize("room, batches", [(1 << 30, [5]), (200_000, [2, 2, 1])])
def test_experts_that_share_a_sweep_on_a_gpu_are_rounded_as_if_alone(scheme, room, batches, monkeypatch):
    model, data, seen = Uneven(), tiny.vectors(32, batches=4, size=256), []
    alone, expected = tiny.compressed(model, data, scheme=scheme)
    monkeypatch.setattr(memory, "_MOST_FOR_EXPERTS", room)
    monkeypatch.setattr(layer, "solve", lambda x, *more, real=layer.solve: seen.append(len(x.weight)) or real(x, *more))
    with emulated():
        together, report = tiny.compressed(model, data, scheme=scheme, device="cuda")
    assert seen == batches
    for ours, theirs in zip(together.model.experts, alone.model.experts, strict=True):
        assert torch.isclose(ours, theirs, rtol=1e-3, atol=0).float().mean() > 0.97
    assert report.layers["experts"].relative_loss == pytest.approx(expected.layers["experts"].relative_loss, rel=0.05)


@tiny.may_warn(tiny.FEW_SAMPLES, tiny.RUINED)
def test_the_estimate_counts_all_the_experts_that_share_a_sweep(monkeypatch):
    model, expected, gpu = Uneven(), {}, torch.device("cuda:0")
    model.experts = nn.Parameter(torch.randn(5, 256, 64))
    monkeypatch.setattr(estimate, "_product_rate", lambda *_: 1e12)  # whose matrix is larger than this model
    monkeypatch.setattr(estimate, "peak_bytes", lambda *job: expected.update(peak_bytes(*job)) or expected)
    with emulated() as emulator:
        tiny.compressed(model, tiny.vectors(64, batches=4, size=256), scheme="Q4_0", device="cuda")
    assert 1 / 1.5 < emulator.peak[gpu] / expected[gpu] < 1.5


def test_a_warning_says_when_most_weights_stay():
    with pytest.warns(OBCWarning, match=r"Most of the model's weights \(\d\d%\).*word_embeddings.*embedding_bits"):
        tiny.compressed(tiny.bert(vocab_size=1000), tiny.tokens(), bits=4, **tiny.PAPER)


def test_an_embedding_that_stays_is_no_reason_to_warn_under_a_budget_for_operations(recwarn):
    Compressor(tiny.bert(vocab_size=1000), OBCConfig(budget=Budget("flops", 2))).estimate(tiny.tokens())
    assert not [warning for warning in recwarn if "Most of the model's" in str(warning.message)]
