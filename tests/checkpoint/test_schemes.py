"""Schemes by name: in memory, packed, frozen, and as compressed-tensors for vLLM and stock transformers."""

import json
import re

import pytest
import torch
import transformers as hf
from compressed_tensors.quantization import QuantizationScheme, preset_name_to_scheme
from safetensors.torch import load_file, save_file

from optimum_obc import Budget, Compressor, OBCConfig, OBCError, OBCWarning, load
from optimum_obc.layers.plan import make_plan
from optimum_obc.number_formats.schemes import GGUF_SCHEMES, SCHEMES

from .. import tiny

pytestmark = tiny.may_warn(tiny.RUINED, tiny.FEW_SAMPLES, tiny.MOSTLY_UNCHANGED)
FOR_VLLM = [name for name in SCHEMES if name not in GGUF_SCHEMES]
SIZES = {
    "vocab_size": 40,
    "hidden_size": 128,
    "intermediate_size": 128,
    "num_attention_heads": 4,
    "num_key_value_heads": 2,
}
SIZES |= {"num_hidden_layers": 1, "initializer_range": 0.08, "pad_token_id": 0}
MOE = {"moe_intermediate_size": 128, "num_experts_per_tok": 2}
EXPERTS = {
    "mixtral": lambda: hf.MixtralForCausalLM(hf.MixtralConfig(**SIZES, num_local_experts=3)),
    "qwen2": lambda: hf.Qwen2MoeForCausalLM(
        hf.Qwen2MoeConfig(**SIZES, **MOE, num_experts=3, shared_expert_intermediate_size=128)
    ),
    "qwen3": lambda: hf.Qwen3MoeForCausalLM(hf.Qwen3MoeConfig(**SIZES, **MOE, num_experts=3)),
    "deepseek": lambda: hf.DeepseekV3ForCausalLM(
        hf.DeepseekV3Config(
            **SIZES | {"num_key_value_heads": 4},
            **MOE,
            n_routed_experts=4,
            n_group=1,
            topk_group=1,
            first_k_dense_replace=0,
            q_lora_rank=128,
            kv_lora_rank=128,
            qk_rope_head_dim=16,
            qk_nope_head_dim=16,
            v_head_dim=32,
        )
    ),
    "llama4": lambda: hf.Llama4ForCausalLM(
        hf.Llama4TextConfig(**SIZES, head_dim=32, intermediate_size_mlp=128, num_local_experts=2)
    ),
}


def llama(width=128, **more):
    return hf.LlamaForCausalLM(
        hf.LlamaConfig(**SIZES | {"hidden_size": width, "intermediate_size": width} | more)
    ).eval()


def settings_in(folder):
    return json.loads((folder / "config.json").read_text())["quantization_config"]


def vllms_group(settings, name):
    """vLLM's rule for a Linear layer: whether it is ignored, then its name, and then its class."""

    def is_among(patterns):
        return any(re.match(x[3:], name) if x.startswith("re:") else x == name for x in patterns)

    groups = list(settings["config_groups"].values())
    by_name = [group for group in groups if is_among(group["targets"])]
    return None if is_among(settings["ignore"]) else [*by_name, *(x for x in groups if "Linear" in x["targets"])][0]


def check_vllm_would_find_its_tensors(folder):
    tensors, settings = load_file(folder / "model.safetensors"), settings_in(folder)
    for key, tensor in tensors.items():
        module, _, name = key.rpartition(".")
        if name in ("weight", "weight_packed") and tensor.ndim == 2 and "embed" not in module:
            assert (vllms_group(settings, module) is not None) == (f"{module}.weight_scale" in tensors), module
    return tensors


@pytest.mark.parametrize("scheme", [*FOR_VLLM, "IQ4_NL", "Q8_0", "Q4_1", "Q4_K_M"])
def test_a_scheme_in_memory_packed_and_frozen(scheme, tmp_path):
    model, data = llama(256 if "K_M" in scheme else 128, tie_word_embeddings=scheme == "Q4_1"), tiny.tokens(2)
    compressor, report = tiny.compressed(model, data, scheme=scheme.lower())
    assert 0 < tiny.error(compressor.model, model, data) < (0.2 if "4" in scheme else 0.03)
    assert ("model.embed_tokens" in report.layers) == (scheme in GGUF_SCHEMES)
    compressor.save_pretrained(tmp_path)
    assert tiny.error(load(tmp_path), compressor.model, data) < tiny.ROUNDING
    # An input may round the other way. In float32, transformers leaves NVFP4's inputs as they are.
    tolerance = 0.1 if scheme == "NVFP4" else 1e-2 if SCHEMES[scheme].inputs else 1e-9
    assert tiny.error(load(tmp_path, frozen=True), compressor.model, data) < tolerance
    if scheme not in FOR_VLLM or ("FP4" in scheme and tiny.IS_OLDEST_TRANSFORMERS):  # which decodes to bfloat16
        return

    compressor.save_pretrained(tmp_path / "served", "compressed-tensors")
    assert tiny.error(type(model).from_pretrained(tmp_path / "served"), compressor.model, data) < tolerance
    tensors, (group,) = (
        check_vllm_would_find_its_tensors(tmp_path / "served"),
        settings_in(tmp_path / "served")["config_groups"].values(),
    )
    ours, preset = QuantizationScheme(**group), preset_name_to_scheme(scheme, ["Linear"])
    fields = {"num_bits", "type", "symmetric", "group_size", "strategy", "block_structure", "dynamic", "scale_dtype"}
    for mine, theirs in ((ours.weights, preset.weights), (ours.input_activations, preset.input_activations)):
        assert (mine and mine.model_dump(include=fields)) == (theirs and theirs.model_dump(include=fields))
    for name in ("weight_global_scale", "input_global_scale"):
        assert len({float(tensors.get(f"model.layers.0.self_attn.{x}_proj.{name}", 0)) for x in "qkv"}) == 1


@pytest.mark.parametrize("name, scheme", [*((name, "W4A16") for name in EXPERTS), ("qwen3", "FP8_DYNAMIC")])
def test_experts_are_exported_as_codes(name, scheme, tmp_path):
    model, data = EXPERTS[name]().eval(), tiny.tokens(2)
    compressor, _ = tiny.compressed(model, data, scheme=scheme)
    if tiny.IS_OLDEST_TRANSFORMERS and name != "llama4":  # it cannot fuse experts that come as codes
        with pytest.raises(OBCError, match="A later version"):
            compressor.save_pretrained(tmp_path, "compressed-tensors")
        return
    compressor.save_pretrained(tmp_path, "compressed-tensors")
    tolerance, keys = 1e-8 if scheme == "W4A16" else 1e-2, check_vllm_would_find_its_tensors(tmp_path)
    assert tiny.error(type(model).from_pretrained(tmp_path), compressor.model, data) < tolerance
    assert sum(bool(re.search(r"\.experts\.1\..*scale", key)) for key in keys) == 3


@tiny.may_warn("stored as floats")
def test_seven_bits_become_eight_and_a_pooler_stays_in_floats(tmp_path):
    model, data = tiny.bert(hf.BertModel), tiny.tokens()
    compressor, _ = tiny.compressed(model, data, bits=7, symmetric=True, activation_bits=8, activation_scheme="static")
    compressor.save_pretrained(tmp_path, "compressed-tensors")
    check_vllm_would_find_its_tensors(tmp_path)
    assert vllms_group(settings_in(tmp_path), "pooler.dense") is None
    assert vllms_group(settings_in(tmp_path), "encoder.layer.0.attention.output.qkv_proj")["weights"]["num_bits"] == 8


@tiny.may_warn("stored as floats")
def test_an_encoder_decoder_generates_at_once(tmp_path):
    model, data = tiny.build("whisper")
    compressor, _ = tiny.compressed(model, data, bits=4, symmetric=True, **tiny.PAPER)
    compressor.save_pretrained(tmp_path, "compressed-tensors")
    models, sound = (type(model).from_pretrained(tmp_path), compressor.model), data[0]["input_features"]
    assert torch.equal(*(x.generate(sound, max_new_tokens=3) for x in models))


def test_layers_that_vllm_fuses_get_one_level(tmp_path):
    model, data = llama(), tiny.tokens(2)
    with pytest.raises(OBCError, match="vLLM fuses.*q_proj and .*k_proj"):
        Compressor(model, OBCConfig(scheme="W4A16", overrides={"*.k_proj": {"scheme": "W8A16"}})).check_format(
            "compressed-tensors"
        )
    budget = Budget("size", 4, levels=[{"scheme": "W4A16"}, {"scheme": "W8A16"}])
    compressor, report = tiny.compressed(model, data, budget=budget)
    assert {layer.level for layer in report.layers.values()} == {"W4A16", "W8A16"}
    compressor.save_pretrained(tmp_path, "compressed-tensors")
    check_vllm_would_find_its_tensors(tmp_path)


@pytest.mark.parametrize(
    "settings, message",
    [
        ({"scheme": "W4A16", "bits": 4}, "sets bits itself"),
        ({"scheme": "Q4_0", "embedding_bits": 8}, "rounds the embedding itself"),
        ({"scheme": "W4A16", "overrides": {"*": {"group_size": 64}}}, "sets group_size itself"),
        ({"scheme": "IQ4_NL", "sparsity": "2:4"}, "no exact zero"),
        ({"scheme": "Q4"}, "one of W4A16"),
    ],
)
def test_what_does_not_go_with_a_scheme(settings, message):
    with pytest.raises(OBCError, match=message):
        OBCConfig(**settings)


def test_each_layer_gets_the_type_that_llama_cpp_would_give_it():
    plan = make_plan(
        llama(256, num_hidden_layers=8), OBCConfig(scheme="Q4_K_M", overrides={"*.1.mlp.up_proj": {"bits": 8}})
    )
    levels = {layer.name.removeprefix("model.layers."): str(x) for layer, x in (plan.levels | plan.tables).items()}
    favoured = [f"{n}.{name}" for n in (0, 3, 6, 7) for name in ("self_attn.v_proj", "mlp.down_proj")]
    assert {name: x for name, x in levels.items() if x != "Q4_K"} == dict.fromkeys([*favoured, "lm_head"], "Q6_K") | {
        "1.mlp.up_proj": "w8"
    }
    for scheme, expected in (("Q4_K_M", {"Q5_0", "Q8_0"}), ("Q3_K", {"Q4_0", "Q8_0"}), ("W4A16", {"w4sg64"})):
        with pytest.warns(OBCWarning, match="in place of"):
            plan = make_plan(llama(192, tie_word_embeddings=True), OBCConfig(scheme=scheme))
        assert set(map(str, (plan.levels | plan.tables).values())) == expected


def test_tensors_that_transformers_does_not_load_travel(tmp_path):
    llama().save_pretrained(source := tmp_path / "source")
    extra = {"mtp.fc.weight": torch.randn(4, 4)}
    save_file(load_file(source / "model.safetensors") | extra, source / "model.safetensors", {"format": "pt"})
    tiny.tokenizer().save_pretrained(source)
    (source / "tokenizer.model").write_bytes(b"pieces")
    compressor = Compressor.from_pretrained(source, OBCConfig(scheme="W8A16"), processor=tiny.tokenizer())
    compressor.compress(tiny.tokens(2), progress=False)
    compressor.save_pretrained(tmp_path / "packed")
    load(tmp_path / "packed").save_pretrained(tmp_path / "served", format="compressed-tensors")
    assert check_vllm_would_find_its_tensors(tmp_path / "served")["mtp.fc.weight"].equal(extra["mtp.fc.weight"])
    assert (tmp_path / "served" / "tokenizer.model").read_bytes() == b"pieces"

    with pytest.raises(OBCError, match="quantized already"):
        Compressor.from_pretrained(tmp_path / "served", OBCConfig(bits=4))
    with pytest.raises(OBCError, match="quantized already"):
        Compressor(hf.LlamaForCausalLM.from_pretrained(tmp_path / "served"), OBCConfig(bits=4)).compress(tiny.tokens())


def test_the_default_for_a_language_model_beats_the_layers_own_objective():
    model, data, unseen = (
        tiny.llama(2, hidden_size=64, intermediate_size=128, initializer_range=0.1),
        tiny.tokens(16),
        tiny.tokens(8),
    )
    settings = {"bits": 3, "symmetric": True, "group_size": 32}
    ours, papers = (tiny.compressed(model, data, **settings, **more)[0].model for more in ({}, tiny.PAPER))
    assert tiny.error(ours, model, unseen) < 0.8 * tiny.error(papers, model, unseen)
