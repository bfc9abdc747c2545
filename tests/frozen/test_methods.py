"""Whatever works on a stock model gives the same result on ours, or a clear error, and leaves the model whole."""

import copy
import inspect
import io
import random
from functools import cache

import pytest
import torch
import transformers as hf
from torch import nn

from optimum_obc import OBCError, OBCWarning, freeze, load
from optimum_obc.frozen.weight import PackedWeight

from .. import tiny
from .test_freezing import QUICK

pytestmark = tiny.may_warn(tiny.RUINED, tiny.FEW_SAMPLES, "cannot take the pattern")

INT8 = {"bits": 7, "symmetric": True, "activation_bits": 8}
LAYOUTS = {
    "PackedCodes": {"bits": 4, "group_size": 8, "embedding_bits": 8},
    "MaskedFloats": {"sparsity": 0.5},
    "SparseFloats": {"sparsity": 0.75},
    "BlockedBytes": INT8,
    "SparseBytes": INT8 | {"sparsity": 0.5, "block_size": 4},
}


@cache
def compressed(name, layout):
    torch.manual_seed(0)
    model, data = tiny.build(name)
    return tiny.compressed(model, data[:2], **LAYOUTS[layout], **QUICK)[0].model, data[:1]


def stored(value):
    torch.save(value, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=False)


def reloaded(model, **options):
    model.load_state_dict(stored(model.state_dict()), **options)


def emptied(model):
    state, buffers = stored(model.state_dict()), {name: x.clone() for name, x in model.named_buffers()}
    model.to_empty(device="cpu").load_state_dict(state)
    for name, buffer in model.named_buffers():
        buffer.copy_(buffers[name])


def scaled(model):
    with torch.no_grad():
        model.apply(lambda module: getattr(module, "weight", None) is not None and module.weight.mul_(0.5))


USES = {  # of the methods that need arguments
    "to": lambda model: model.to("cpu", torch.float32).to(memory_format=torch.channels_last),
    "type": lambda model: model.type(torch.float32),
    "to_empty": emptied,
    "apply": scaled,
    "load_state_dict": reloaded,
    "assign": lambda model: reloaded(model, assign=True),
    "deepcopy": copy.deepcopy,
    "pickle": stored,
    "resize_token_embeddings": lambda model: model.resize_token_embeddings(50, mean_resizing=False),
    "set_input_embeddings": lambda model: model.set_input_embeddings(model.get_input_embeddings()),
    "set_output_embeddings": lambda model: model.set_output_embeddings(model.get_output_embeddings()),
    "set_attn_implementation": lambda model: model.set_attn_implementation("eager"),
}
RETURN_THE_MODEL = "deepcopy", "pickle"
NEED_MORE = "compile", "cuda", "ipu", "mtia", "xpu", "forward", "kernelize"  # a device, a compiler or the Hub


def needs_no_arguments(method):
    parameters = list(inspect.signature(method).parameters.values())[1:]
    return all(x.default is not x.empty or x.kind in (x.VAR_POSITIONAL, x.VAR_KEYWORD) for x in parameters)


def methods_of(model):
    kind = hf.PreTrainedModel if isinstance(model, hf.PreTrainedModel) else nn.Module
    public = {name: x for name, x in inspect.getmembers(kind, inspect.isfunction) if not name.startswith("_")}
    return sorted({name for name, x in public.items() if needs_no_arguments(x) and name not in NEED_MORE} | set(USES))


def after(model, names):
    """Return the model after these calls, ready to be compared."""
    torch.manual_seed(0)
    for name in names:
        result = USES[name](model) if name in USES else getattr(model, name)()
        model = result if name in RETURN_THE_MODEL else model
        if inspect.isgenerator(result):
            list(result)
    return model.float().eval()


def check(model, names, data):
    try:
        expected = after(copy.deepcopy(model), names)
        tiny.output(expected, data[0])
    except Exception as error:
        assert not isinstance(error, OBCError), names
        return  # a stock model cannot do that either
    frozen = freeze(copy.deepcopy(model))
    try:
        frozen = after(frozen, names)
    except OBCError as error:
        assert "frozen" in str(error), names
        return
    assert tiny.error(frozen, expected, data) < (2e-3 if {"half", "bfloat16"} & set(names) else 1e-4), names


CASES = [("llama", "PackedCodes"), ("gpt2", "PackedCodes"), ("bert", "BlockedBytes"), ("resnet", "SparseBytes")]


@pytest.mark.parametrize("name, layout", CASES)
def test_each_public_method(name, layout):
    model, data = compressed(name, layout)
    for method in methods_of(model):
        check(model, [method], data)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("name", ["bert", "convnet"])
def test_methods_one_after_the_other(name, layout):
    (model, data), draw = compressed(name, layout), random.Random(layout)
    assert layout in {type(x).__name__ for x in freeze(copy.deepcopy(model)).modules() if isinstance(x, PackedWeight)}
    for method in USES:
        check(model, [draw.choice(methods_of(model)), method, draw.choice(methods_of(model))], data)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_defaults_autocast_and_export(layout, request):
    model, data = compressed("bert", layout)
    frozen, expected = freeze(copy.deepcopy(model)), tiny.output(model, data[0])
    with torch.autocast("cpu"):
        assert tiny.output(frozen, data[0]).dtype == tiny.output(model, data[0]).dtype == torch.bfloat16
    with pytest.raises(OBCError, match="cannot be traced or exported"):
        torch.export.export(frozen, (), data[0])
    request.addfinalizer(lambda: torch.set_default_dtype(torch.float32))
    torch.set_default_dtype(torch.bfloat16)
    for ours in (frozen, freeze(copy.deepcopy(model))):
        torch.testing.assert_close(tiny.output(ours, data[0]), expected, atol=1e-4, rtol=1e-4)


def test_a_kernel_refuses_a_buffer_that_was_replaced():
    model, data = compressed("bert", "BlockedBytes")
    for change in (torch.Tensor.float, lambda x: x[..., 1:], lambda x: x.mT.contiguous().mT):
        frozen = freeze(copy.deepcopy(model))
        packed = next(x for x in frozen.modules() if type(x).__name__ == "BlockedBytes")
        packed.levels = change(packed.levels)
        with pytest.raises(OBCError, match="needs its levels"):
            tiny.output(frozen, data[0])


@pytest.mark.parametrize("name", ["gpt2", "bert"])
@pytest.mark.parametrize("tokens", [30, 50])
def test_a_resized_table_is_saved_as_floats_and_a_frozen_one_cannot_be_resized(name, tokens, tmp_path):
    model, data = compressed(name, "PackedCodes")
    with pytest.raises(OBCError, match="Load the model without frozen"):
        freeze(copy.deepcopy(model)).resize_token_embeddings(tokens)
    model, data = copy.deepcopy(model), [{"input_ids": data[0]["input_ids"] % tokens}]
    model.resize_token_embeddings(tokens)
    with pytest.warns(OBCWarning, match="saved as floats"):
        model.save_pretrained(tmp_path)
    for ours in (load(tmp_path), load(tmp_path, frozen=True), freeze(copy.deepcopy(model))):
        assert tiny.error(ours, model, data) < tiny.ROUNDING
