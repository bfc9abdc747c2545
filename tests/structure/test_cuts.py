"""Cutting, saving and reloading many architectures. The reference is the dense model with those units silenced."""

import copy
import pickle

import pytest
import torch
import transformers as hf
from torch import nn

from optimum_obc import Budget, Compressor, OBCConfig, OBCError, OBCWarning, load
from optimum_obc.fitting import removal
from optimum_obc.layers.edits import EditLog
from optimum_obc.structure.block import Block
from optimum_obc.structure.shapes import apply_shapes, shapes_of

from .. import tiny

pytestmark = tiny.may_warn(
    tiny.RUINED, tiny.MOSTLY_UNCHANGED, "cannot describe its new shapes", "The chosen layers form no"
)

TEXT = {"vocab_size": 40, "hidden_size": 32, "num_attention_heads": 4, "intermediate_size": 48, "num_hidden_layers": 2}
TEXT |= {"initializer_range": 0.2, "pad_token_id": 0, "bos_token_id": 1, "eos_token_id": 2}
VISION = {key: TEXT[key] for key in list(TEXT)[1:6]} | {"image_size": 16, "patch_size": 4}
GPT2 = {"vocab_size": 40, "n_embd": 32, "n_layer": 2, "n_head": 4, "n_positions": 64}
RELATIVE = {"relative_attention": True, "pos_att_type": ["p2c", "c2p"], "position_buckets": 8, "share_att_key": True}


def both():
    return [a | b for a, b in zip(tiny.tokens(), tiny.pixels(), strict=True)]


def text(name, **more):
    return lambda: getattr(hf, name)(getattr(hf, name).config_class(**TEXT | more)), tiny.tokens


def vision(name, **sizes):
    return lambda: getattr(hf, name)(getattr(hf, name).config_class(**sizes)), tiny.pixels


SEGFORMER = {"num_encoder_blocks": 1, "depths": [1], "sr_ratios": [2], "hidden_sizes": [16], "num_attention_heads": [2]}
MODELS = {
    "bert": text("BertForQuestionAnswering", max_position_embeddings=16),
    "distilbert": text("DistilBertModel", dim=32, n_heads=4, hidden_dim=48, n_layers=2),
    "roberta": text("RobertaModel"),
    "albert": text("AlbertModel", embedding_size=8),
    "modernbert": text("ModernBertModel", cls_token_id=1, sep_token_id=2),
    "mpnet": text("MPNetModel"),
    "deberta": text("DebertaV2Model", **RELATIVE),
    "gpt2": (lambda: hf.GPT2LMHeadModel(hf.GPT2Config(**GPT2)), tiny.tokens),
    "llama": text("LlamaForCausalLM", num_key_value_heads=2),
    "qwen3": text("Qwen3ForCausalLM", num_key_value_heads=2, head_dim=4),
    "phi": text("PhiForCausalLM"),
    "phi3": text("Phi3ForCausalLM", num_key_value_heads=2),
    "falcon": text("FalconForCausalLM"),
    "neox": text("GPTNeoXForCausalLM"),
    "opt": text("OPTForCausalLM", ffn_dim=48, word_embed_proj_dim=32),
    "shared expert": text(
        "Qwen2MoeForCausalLM",
        num_key_value_heads=4,
        num_experts=4,
        moe_intermediate_size=8,
        shared_expert_intermediate_size=16,
    ),
    "t5": tiny.ARCHITECTURES["t5"],
    "whisper": tiny.ARCHITECTURES["whisper"],
    "vit": vision("ViTForImageClassification", **VISION),
    "swin": vision(
        "SwinModel", image_size=16, patch_size=2, embed_dim=8, depths=[2, 1], num_heads=[2, 4], window_size=4
    ),
    "segformer": vision("SegformerModel", **SEGFORMER, patch_sizes=[3], strides=[2], mlp_ratios=[2]),
    "clip": (tiny.clip, both),
    "resnet": tiny.ARCHITECTURES["resnet"],
    "mobilenet": vision("MobileNetV2Model", depth_multiplier=0.1, finegrained_output=False, initializer_range=0.3),
    "convnext": tiny.ARCHITECTURES["convnext"],
    "convnet": tiny.ARCHITECTURES["convnet"],
    "attention": tiny.ARCHITECTURES["attention"],
}
WITHOUT_HEADS = ("resnet", "mobilenet", "convnext", "convnet")
HALF = {"head_sparsity": 0.5, "ffn_sparsity": 0.5, "channel_sparsity": 0.5, "correction": "none"}


def build(name):
    model, data = MODELS[name]
    return model().eval(), data()


def size(model):
    return sum(weight.numel() for weight in model.parameters())


@pytest.mark.parametrize("name", MODELS)
def test_a_cut_equals_silencing_and_reloads(name, tmp_path, monkeypatch):
    (model, data), cuts = build(name), []
    monkeypatch.setattr(Block, "cut", lambda *args, real=Block.cut: cuts.append(args) or real(*args))
    silenced = copy.deepcopy(model)

    def refit_both(run, layer, level, observed, real=removal._refit):
        real(run, layer, level, observed)
        twin = dict(zip(run.model.modules(), silenced.modules(), strict=True))[layer.module]
        for key in filter(None, (layer.attribute, layer.bias_name)):
            getattr(twin, key).data = getattr(layer.module, key).detach().clone()

    monkeypatch.setattr(removal, "_refit", refit_both)
    compressor, report = tiny.compressed(model, data[:2], **HALF)
    ours, units = compressor.model, {x["unit"] for x in report.shapes.values()}
    assert size(ours) < size(model) and not [key for key in report.skipped if key.startswith("the ")]
    assert all(x["after"] == x["before"] // 2 for x in report.shapes.values())
    assert name in WITHOUT_HEADS or {"heads", "neurons"} <= units

    for block, kept, _, matrix in (cut for cut in cuts if len(cut) == 4):  # the others were trials
        layer = type(block.consumer)(block.consumer.name, silenced.get_submodule(block.consumer.name))
        full, columns = torch.zeros(layer.shape), block.columns_of(kept, layer.shape[2]).flatten().sort().values
        layer.module.weight.data = layer.from_matrix(full.index_copy(2, columns, matrix)).contiguous()
    if "channels" not in units:  # the shift of a mean went into the bias
        for key in report.shapes:
            silenced.get_submodule(key).bias = ours.get_submodule(key).bias
        assert tiny.error(ours, silenced, data) < 1e-9

    fresh = (lambda: None) if isinstance(model, hf.PreTrainedModel) else MODELS[name][0]
    for format in ("packed", "dense"):
        compressor.save_pretrained(tmp_path / format, format)
        assert tiny.error(load(tmp_path / format, fresh()), ours, data[:1]) < tiny.ROUNDING
    assert tiny.error(pickle.loads(pickle.dumps(ours)), ours, data[:1]) < tiny.ROUNDING
    if hasattr(model, "generate") and "input_ids" in data[0]:
        options = {"max_new_tokens": 4, "min_new_tokens": 4, "do_sample": False}
        reloaded, prompt = type(model).from_pretrained(tmp_path / "packed"), data[0]["input_ids"][:2]
        assert reloaded.generate(prompt, **options).equal(silenced.generate(prompt, use_cache=False, **options))


@pytest.mark.parametrize("name", ["bert", "deberta", "vit", "swin", "gpt2", "llama", "phi"])
def test_attention_itself_shrinks(name):
    ours = tiny.compressed(*build(name), head_sparsity=0.5, correction="none")[0].model
    assert not any("padding" in changes for changes in shapes_of(ours).values())


def test_a_static_cache_takes_the_heads_that_each_layer_has(tmp_path):
    compressor, _ = tiny.compressed(*build("llama"), overrides={"*.layers.1": {"head_sparsity": 0.5}})
    compressor.save_pretrained(tmp_path)
    prompt, options = tiny.tokens()[0]["input_ids"][:2], {"max_new_tokens": 4, "do_sample": False}
    static = {"cache_implementation": "static", "prefill_chunk_size": 3, "disable_compile": True}
    for model in (compressor.model, load(tmp_path)):
        assert model.generate(prompt, **options, **static).equal(model.generate(prompt, **options))


@pytest.mark.parametrize("name", ["bert", "distilbert", "vit", "mpnet"])
def test_a_removed_attention_keeps_its_place_among_the_maps(name):
    model, data = build(name)
    ours, report = tiny.compressed(model, data[:2], budget=Budget("flops", 12, levels="structured"))
    heads = [x["after"] for x in report.shapes.values() if x["unit"] == "heads"]
    ours.model.set_attn_implementation("eager")
    assert 0 in heads and len(ours.model(**data[0], output_attentions=True).attentions) == 2


def test_duplicate_channels_and_heads_go_at_no_cost():
    model, data = build("convnet")
    for tensor in (model[0].weight, *model[1].state_dict().values()):
        if tensor.ndim:
            tensor.data[4:] = tensor.data[:4]
    assert tiny.error(tiny.compressed(model, data, channel_sparsity=0.5, damping=1e-6)[0].model, model, data) < 1e-6
    model, data = build("attention")
    for tensor in (model.self_attn.in_proj_weight, model.self_attn.in_proj_bias):
        tensor.data.view(3, 2, -1)[:, 1] = tensor.data.view(3, 2, -1)[:, 0]
    ours, mask = (
        tiny.compressed(model, data, head_sparsity=0.5, damping=1e-6)[0].model,
        torch.arange(8).expand(4, 8) > 5,
    )
    with torch.no_grad():
        options = {"src_mask": torch.ones(8, 8).triu(1).bool(), "src_key_padding_mask": mask}
        torch.testing.assert_close(ours(data[0], **options), model.eval()(data[0], **options), atol=1e-3, rtol=0)


STOCK = """
import sys, transformers
for folder in sys.argv[1:]:
    try:
        print(transformers.AutoModel.from_pretrained(folder).num_parameters())
    except RuntimeError:
        print("refused")
"""


@tiny.may_warn("in its manifest alone")
def test_the_stock_config_describes_what_it_can_and_a_stock_loader_refuses_the_rest(tmp_path):
    llama = tiny.compressed(*build("llama"), **HALF)[0]
    llama.save_pretrained(tmp_path / "llama", "dense")
    overrides = {"*.layer.0": {"head_sparsity": 0.75}, "*.layer.1.intermediate": {"ffn_sparsity": 0.25}}
    compressor, report = tiny.compressed(*build("bert"), overrides=overrides, bits=4, activation_bits=8)
    assert [(x["unit"], x["after"]) for x in report.shapes.values()] == [("heads", 1), ("neurons", 36)]
    with pytest.warns(OBCWarning, match="cannot describe its new shapes"):
        compressor.save_pretrained(tmp_path / "bert", "dense")
    assert tiny.error(load(tmp_path / "bert"), compressor.model, tiny.tokens(1)) < tiny.ROUNDING
    assert size(hf.AutoModel.from_pretrained(tmp_path / "bert").encoder) == size(compressor.model.bert.encoder)
    result = tiny.python("-c", STOCK, tmp_path / "llama", tmp_path / "bert")
    assert result.stdout.split() == [str(size(llama.model.model)), "refused"], result.stderr


def test_what_cannot_be_cut_is_named_and_the_rest_goes_on():
    model = nn.Sequential(nn.Linear(16, 32), nn.LayerNorm(32), *tiny.mlp(32, 32, 8))
    with pytest.warns(OBCWarning, match="neurons before 2 .*does not equal silencing"):
        report = tiny.compressed(model, tiny.vectors(), ffn_sparsity=0.5)[1]
    assert list(report.shapes) == ["4"] and "the neurons before 2" in report.skipped


@pytest.mark.parametrize(
    "shapes",
    [
        {"0": {"tensors": {"weight": [33, 16]}}},
        {"0": {"sizes": {"forward": 1}}},
        {"0": {"padding": {"output": {"kept": [0], "width": 10**9}}}},
        {"0": {"bypass": {"last": "absent", "outputs": 0}}},
        {"absent": {"tensors": {}}},
        {"0": {"code": {}}},
        [],
    ],
)
def test_stored_shapes_are_checked(shapes):
    with pytest.raises(OBCError):
        apply_shapes(tiny.mlp(), shapes, EditLog())


def flops(model, batch):
    from torch.utils.flop_counter import FlopCounterMode

    if hasattr(model, "set_attn_implementation"):
        (model := copy.deepcopy(model)).set_attn_implementation("eager")
    with FlopCounterMode(display=False) as counter:
        tiny.output(getattr(model, "base_model", model), batch)
    return counter.get_total_flops()


@pytest.mark.parametrize("name, reduction", [("bert", 2), ("bert", 30), ("llama", 2), ("mpnet", 2), ("resnet", 1.05)])
def test_a_budget_in_flops_is_met_by_torchs_own_count(name, reduction, tmp_path):
    model, data = build(name)
    compressor, report = tiny.compressed(model, data, budget=Budget("flops", reduction, levels="structured"))
    counted = flops(model, data[0]) / flops(compressor.model, data[0])
    assert report.reduction["flops"] == pytest.approx(counted, rel=0.01) and reduction <= report.reduction["flops"]
    assert counted < 1.6 * reduction and all(
        x["after"] % 8 == 0 for x in report.shapes.values() if x["unit"] == "neurons"
    )
    compressor.save_pretrained(tmp_path)
    assert tiny.error(load(tmp_path), compressor.model, data) < tiny.ROUNDING
    report.save_html(tmp_path / "report.html")
    assert "<h2>Shapes</h2>" in (tmp_path / "report.html").read_text() and "before  after" in str(report)
    if reduction == 30:
        assert {x["unit"] for x in report.shapes.values() if not x["after"]} == {"heads", "neurons"}
        compressor.save_pretrained(tmp_path / "onnx", "onnx")  # an export checks itself
        compressor.model.train()(**data[0]).start_logits.sum().backward()


def test_a_budget_takes_from_the_block_that_can_spare_it():
    model, data = build("bert")
    model.bert.encoder.layer[1].output.dense.weight.data *= 1e-3
    report = tiny.compressed(model, data, budget=Budget("flops", 1.22, levels="structured"))[1]
    assert [x["after"] for x in report.shapes.values()] == [4, 48, 4, 0]


@pytest.mark.parametrize(
    "budget, settings",
    [
        (Budget("size", 3.2, levels="structured"), {"bits": 8, "sparsity": "2:4"}),
        (Budget("size", 2.6, levels=["structured", {}, {"bits": 8}]), {"head_sparsity": 0.25}),
        (Budget("flops", 6, levels=["structured", {}, {"sparsity": 0.5}]), {}),
        (Budget("latency", 1.1, levels="structured"), {}),
    ],
)
def test_shapes_combine_with_levels(budget, settings, tmp_path):
    model, data = build("bert")
    assert "as many as the budget chooses" in Compressor(model, OBCConfig(budget=budget, **settings)).estimate(data)
    compressor, report = tiny.compressed(model, data, budget=budget, **settings)
    compressor.save_pretrained(tmp_path)
    assert report.reduction[budget.metric] >= budget.reduction and size(compressor.model) < size(model)
    assert tiny.error(load(tmp_path), compressor.model, data) < tiny.ROUNDING


def test_refitting_the_layers_after_a_cut_brings_the_outputs_closer(monkeypatch):
    """One tiny model's gain can be lost in the noise, so it is summed over three."""
    cases = [(build("bert")[0], tiny.tokens(32)) for _ in range(3)]

    def divergence():
        return sum(tiny.compressed(*x, ffn_sparsity=0.5, head_sparsity=0.5)[1].closeness["kl"] for x in cases)

    refitted = divergence()
    monkeypatch.setattr(removal, "_producers_to_refit", lambda *_: {})
    assert refitted < divergence()
