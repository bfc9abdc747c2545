"""After any change to a frozen model, the next call equals the unfrozen model's. And a recording leaves no trace."""

import copy
import io
import pickletools
import sys
import zipfile

import pytest
import torch
import torch.nn.functional as F
import transformers as hf
from sentence_transformers import SentenceTransformer
from torch import nn
from torch.nn.modules import module as all_modules
from torch.nn.utils import prune
from transformers.modeling_utils import ALL_ATTENTION_FUNCTIONS
from transformers.models.llama import modeling_llama as llama

from optimum_obc import Compressor, OBCConfig, OBCError, freeze
from optimum_obc.frozen import recording, tapes
from optimum_obc.frozen.attention import is_faster

from .. import tiny
from .test_blocks import MASK, assert_close, counted, pair, text, without_gradients  # noqa: F401

pytestmark = tiny.may_warn(tiny.RUINED)


def block_of(model):
    return model.model.layers[1]


def doubled(function):
    return lambda *args, **kwargs: 2 * function(*args, **kwargs)


def halved_attention(*args, real=ALL_ATTENTION_FUNCTIONS["sdpa"], **kwargs):
    return real(*args, **kwargs)[0] / 2, None


OF_MODULES = {
    "activation": lambda x: setattr(block_of(x).mlp, "act_fn", nn.Tanh().eval()),
    "own activation": lambda x: setattr(block_of(x).mlp.act_fn, "forward", lambda y: y.abs()),
    "attribute": lambda x: setattr(block_of(x).self_attn, "scaling", 2.0),
    "epsilon": lambda x: setattr(block_of(x).input_layernorm, "variance_epsilon", 1.0),
    "parameter": lambda x: setattr(block_of(x).input_layernorm, "weight", nn.Parameter(torch.full((32,), 3.0))),
    "data": lambda x: setattr(block_of(x).input_layernorm.weight, "data", torch.full((32,), 3.0)),
    "in place": lambda x: block_of(x).input_layernorm.weight.mul_(3),
    "pruned norm": lambda x: prune.l1_unstructured(block_of(x).input_layernorm, "weight", 0.5),
    "hook": lambda x: block_of(x).mlp.up_proj.register_forward_hook(lambda *call: -call[2]),
    "eager": lambda x: x.set_attn_implementation("eager"),
    "swapped layers": lambda x: setattr(block_of(x).mlp, "up_proj", x.model.layers[0].mlp.up_proj),
}
OF_CODE = {
    "function": (llama, "rotate_half", doubled(llama.rotate_half)),
    "method": (llama.LlamaMLP, "forward", doubled(llama.LlamaMLP.forward)),
    "norm": (llama.LlamaRMSNorm, "forward", doubled(llama.LlamaRMSNorm.forward)),
    "torch's function": (F, "silu", doubled(F.silu)),
    "another of torch's": (F, "silu", F.relu),
    "torch's attention": (F, "scaled_dot_product_attention", doubled(F.scaled_dot_product_attention)),
}


class Chat:
    """Feeds both models one token at a time, on caches that outlive any change."""

    def __init__(self, monkeypatch):
        self.models, self.replays = pair("llama", hf.AutoModelForCausalLM), counted(monkeypatch, tapes.Tape, "run")
        prompt = torch.randint(3, 64, (1, 4))
        self.caches = [model(prompt).past_key_values for model in self.models]
        self.check(5)
        assert self.replays or not is_faster()

    def check(self, steps=5):
        for token in torch.randint(3, 64, (steps, 1, 1)):
            sides = zip(self.models, self.caches, strict=True)
            expected, actual = (model(token, past_key_values=cache).logits for model, cache in sides)
            assert_close(actual, expected)


@pytest.mark.parametrize("change", OF_MODULES)
def test_a_change_to_a_module_between_two_tokens(change, monkeypatch):
    chat = Chat(monkeypatch)
    for model in chat.models:
        OF_MODULES[change](model)
    chat.check()


@pytest.mark.parametrize("change", [*OF_CODE, "registry"])
def test_a_patch_and_its_end_between_two_tokens(change, monkeypatch):
    chat = Chat(monkeypatch)
    with monkeypatch.context() as patch:
        if change == "registry":
            patch.setitem(ALL_ATTENTION_FUNCTIONS._local_mapping, "sdpa", halved_attention)
        else:
            patch.setattr(*OF_CODE[change])
        chat.check()
    chat.replays.clear()
    chat.check()
    assert chat.replays or not is_faster()


def test_new_weights_between_two_tokens(monkeypatch):
    chat = Chat(monkeypatch)
    for model, other in zip(chat.models, pair("llama", hf.AutoModelForCausalLM), strict=True):
        model.load_state_dict(other.state_dict())
    chat.check()


def test_new_weights_for_a_short_text():
    models, inputs = pair("bert"), text(MASK[:1])
    for others in (models, pair("bert")):
        for model, other in zip(models, others, strict=True):
            model.load_state_dict(other.state_dict())
        for _ in range(4):
            assert_close(models[1](**inputs)[0], models[0](**inputs)[0])


WRITES = {
    "row of data": lambda weight: weight.data.__setitem__(7, torch.ones(32)),
    "row": lambda weight: weight[7].copy_(torch.ones(32)),
    "rows": lambda weight: weight[2:4].zero_(),
    "transposed": lambda weight: weight.detach().T.mul_(2),
    "out": lambda weight: torch.mul(torch.ones(weight.shape), 2, out=weight),
    "init": lambda weight: nn.init.normal_(weight.data),
    "array": lambda weight: weight.detach().numpy().fill(0),
}


@pytest.mark.parametrize("write", WRITES)
def test_a_write_to_a_frozen_weight_raises(write):
    model = freeze(tiny.compressed(tiny.bert(hidden_size=32), tiny.tokens(), bits=8, embedding_bits=8)[0].model)
    for layer in (model.get_input_embeddings(), model.bert.encoder.layer[0].output.dense):
        with pytest.raises((OBCError, ValueError), match="cannot be changed|read-only"):
            WRITES[write](layer.weight)
        own = layer.weight.data.clone()
        own[7] = 1  # a copy is the caller's
        assert type(own) is torch.Tensor and layer.weight[6].tolist() == own[6].tolist()


def test_missing_and_unpacked_matrices_are_named():
    (model, frozen), key = pair("bert"), "encoder.layer.0.output.dense.weight"
    others = {name: x for name, x in frozen.state_dict().items() if name != key}
    with pytest.raises(RuntimeError, match=f"Missing key.*{key}"):
        frozen.load_state_dict(others)
    assert frozen.load_state_dict(others, strict=False).missing_keys == [key]
    with pytest.raises(OBCError, match="not packed"):
        frozen.load_state_dict(model.state_dict())


def test_a_processor_that_works_in_place_leaves_the_raw_logits_alone():
    options = {"max_new_tokens": 4, "min_new_tokens": 1, "do_sample": False, "return_dict_in_generate": True}
    options |= {"output_logits": True, "logits_processor": [lambda _, scores: scores.mul_(3)]}
    inputs = text(MASK[:1])
    assert_close(*(x.generate(**inputs, **options).logits for x in pair("gpt2", hf.AutoModelForCausalLM)))


@pytest.mark.parametrize("method", ["__enter__", "__exit__"])
def test_ctrl_c_at_either_end_of_a_recording_leaves_nothing_behind(method, monkeypatch):
    (model, frozen), inputs, real, struck = pair("bert"), text(), getattr(recording._Recorder, method), []

    def interrupted(*arguments):
        if struck:
            return real(*arguments)
        struck.append(method == "__enter__" and real(*arguments))
        raise KeyboardInterrupt

    monkeypatch.setattr(recording._Recorder, method, interrupted)
    with pytest.raises(KeyboardInterrupt):
        frozen(**inputs)
    assert not (torch._C._len_torch_function_stack() or all_modules._global_forward_hooks)
    assert not any(x._forward_hooks or "forward" in vars(x) for x in frozen.modules())
    assert_close(frozen(**inputs)[0], model(**inputs)[0])


def test_a_model_that_made_up_inputs_do_not_suit_runs():
    for skip_padding in (None, True):
        (model, frozen), inputs = pair("canine", skip_padding=skip_padding), text()
        assert_close(frozen(**inputs)[1], model(**inputs)[1])


def test_a_model_that_changes_its_own_weights_is_refused():
    with pytest.raises(OBCError, match="RwkvModel changes its own weights"):
        pair("rwkv")


def test_a_saved_cache_needs_none_of_our_code(monkeypatch):
    torch.save(Chat(monkeypatch).caches[1], file := io.BytesIO())
    with zipfile.ZipFile(file) as archive:
        pickled = archive.read(next(name for name in archive.namelist() if name.endswith("data.pkl")))
    assert not any("optimum_obc" in str(argument) for _, argument, _ in pickletools.genops(pickled))


def test_one_look_at_the_hidden_states_costs_nothing_afterwards():
    def python_calls():
        for _ in range(4):
            frozen(**inputs)
        events = []
        sys.setprofile(lambda _, event, __: events.append(event))
        frozen(**inputs)
        sys.setprofile(None)
        return events.count("call")

    frozen, inputs = pair("bert")[1], text(MASK[:1])
    before = python_calls()
    frozen(**inputs, output_hidden_states=True)
    assert python_calls() < 1.25 * before


def test_a_sentence_transformer_goes_to_other_processes(folders):
    model = SentenceTransformer(str(folders / "qa"), device="cpu")
    Compressor(model, OBCConfig(bits=8)).compress(tiny.texts(), progress=False)
    frozen = freeze(copy.deepcopy(model))
    pool = frozen.start_multi_process_pool(["cpu"])
    try:
        assert_close(frozen.encode(tiny.texts(4), pool=pool), model.encode(tiny.texts(4)))
    finally:
        frozen.stop_multi_process_pool(pool)
