"""llm-compressor's GPTQ, in activation order. Install it with `pip install llmcompressor`."""

import datasets


def compress(model, tokenizer, windows, weights, observer):
    """Round a causal language model in place. `weights` are compressed-tensors' settings for them."""
    from llmcompressor import oneshot
    from llmcompressor.modifiers.quantization import GPTQModifier

    group = {"targets": ["Linear"], "weights": weights | {"observer": observer}}
    rows = datasets.Dataset.from_dict({"input_ids": windows.tolist(), "attention_mask": (windows >= 0).int().tolist()})
    recipe = GPTQModifier(config_groups={"group_0": group}, ignore=["lm_head"])
    sizes = {"num_calibration_samples": len(windows), "max_seq_length": windows.shape[1]}
    oneshot(model=model, processor=tokenizer, dataset=rows, recipe=recipe, **sizes)
    return model


def integers(bits, group_size):
    return {"num_bits": bits, "type": "int", "symmetric": True, "strategy": "group", "group_size": group_size}
