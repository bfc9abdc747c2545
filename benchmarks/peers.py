"""What a user of onnxruntime would do without us: torch's export, its transformer optimizer, and dynamic int8."""

import copy

import onnx
import torch
from onnxruntime.quantization import quantize_dynamic
from onnxruntime.transformers.optimizer import optimize_model
from torch.export import Dim


def dynamically_quantized(task, folder):
    folder.mkdir(parents=True, exist_ok=True)
    model, inputs = copy.deepcopy(task.dense), task.test_batch(2, 64)[1]
    model.set_attn_implementation("eager")  # whose graph has no guards against NaN, and is the faster one
    shapes = {name: {0: Dim.AUTO, 1: Dim.AUTO} for name in inputs}
    names = ["start_logits", "end_logits"]
    program = torch.onnx.export(model, kwargs=inputs, dynamic_shapes=shapes, output_names=names, verbose=False)
    sizes = {"num_heads": model.config.num_attention_heads, "hidden_size": model.config.hidden_size}
    optimized = optimize_model(program.model_proto, "bert", opt_level=0, **sizes).model
    optimized.opset_import.append(onnx.helper.make_opsetid("com.microsoft", 1))  # which the optimizer forgets
    del optimized.graph.value_info[:]
    quantize_dynamic(optimized, folder / "model.onnx", extra_options={"DefaultTensorType": onnx.TensorProto.FLOAT})
    return folder
