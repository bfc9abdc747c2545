"""llm-compressor's GPTQ, in activation order, and its SparseGPT. Install it with `pip install llmcompressor`."""

import datasets
from torch import nn
from transformers.pytorch_utils import Conv1D


def compress(model, tokenizer, windows, weights, observer):
    """Round a causal language model in place. `weights` are compressed-tensors' settings for them."""
    from llmcompressor.modifiers.quantization import GPTQModifier

    group = {"targets": ["Linear"], "weights": weights | {"observer": observer}}
    return _apply(GPTQModifier(config_groups={"group_0": group}, ignore=["lm_head"]), model, tokenizer, windows)


def prune(model, tokenizer, windows):
    """Prune a causal language model to 2:4, in place. This needs llm-compressor 0.14, the last with SparseGPT."""
    from llmcompressor.modifiers.pruning import SparseGPTModifier

    for name, module in list(model.named_modules()):
        if isinstance(module, Conv1D):  # GPT-2's, which it would skip
            linear = nn.Linear(module.nx, module.nf)
            linear.load_state_dict({"weight": module.weight.T, "bias": module.bias})
            model.set_submodule(name, linear)
    recipe = SparseGPTModifier(sparsity=0.5, mask_structure="2:4", targets=["Linear"], ignore=["re:.*lm_head"])
    return _apply(recipe, model, tokenizer, windows)


def _apply(recipe, model, tokenizer, windows):
    from llmcompressor import oneshot

    rows = datasets.Dataset.from_dict({"input_ids": windows.tolist(), "attention_mask": (windows >= 0).int().tolist()})
    sizes = {"num_calibration_samples": len(windows), "max_seq_length": windows.shape[1]}
    oneshot(model=model, processor=tokenizer, dataset=rows, recipe=recipe, **sizes)
    return model


def integers(bits, group_size):
    return {"num_bits": bits, "type": "int", "symmetric": True, "strategy": "group", "group_size": group_size}


def preset(name):
    from compressed_tensors.quantization import preset_name_to_scheme

    return preset_name_to_scheme(name, ["Linear"]).weights.model_dump()
