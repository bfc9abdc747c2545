"""onnxruntime's own int8: dynamic for transformers, and static for convolutions, as its manual advises.

Weights have a scale for each channel, and seven bits, without which its kernels overflow where VNNI is lacking.
"""

import copy
from types import SimpleNamespace

import onnx
import onnxruntime
import torch
from onnxruntime import quantization
from onnxruntime.transformers.optimizer import optimize_model
from torch.export import Dim

from optimum_obc.batches.signature import parameters_of
from optimum_obc.onnx.session import in_onnxruntime

from . import graphs

WEIGHTS = {"per_channel": True, "reduce_range": True, "weight_type": quantization.QuantType.QInt8}


def convert(task, folder):
    if task.dense.can_generate():
        for path in graphs.float_graphs(task, folder / "float"):
            quantize_products(folded(path), folder / path.name)
    elif task.dense.main_input_name == "pixel_values":
        onnx.save(exported(task.dense, task.test_batches[0]), folder / "float.onnx")
        feeds = ({name: x.numpy() for name, x in batch.items()} for batch in task.calibration_batches())
        reader = SimpleNamespace(get_next=lambda: next(feeds, None))
        options = WEIGHTS | {"activation_type": quantization.QuantType.QUInt8}
        quantization.quantize_static(folded(folder / "float.onnx"), folder / "model.onnx", reader, **options)
    else:
        convert_encoder(task.dense, task.test_batches[0], folder)


def convert_encoder(dense, inputs, folder):
    model = copy.deepcopy(dense)
    model.set_attn_implementation("eager")  # whose graph has no guards against NaN, and is the faster one
    sizes = {"num_heads": model.config.num_attention_heads, "hidden_size": model.config.hidden_size}
    optimized = optimize_model(exported(model, inputs), "bert", opt_level=0, **sizes).model
    optimized.opset_import.append(onnx.helper.make_opsetid("com.microsoft", 1))  # which the optimizer forgets
    del optimized.graph.value_info[:]
    quantize_products(optimized, folder / "model.onnx")


def exported(model, inputs):
    inputs = {name: x for name, x in inputs.items() if name in parameters_of(model)}
    shapes = {name: dict.fromkeys([0] if x.is_floating_point() else [0, 1], Dim.AUTO) for name, x in inputs.items()}
    names = list(model(**inputs))
    return torch.onnx.export(model, kwargs=inputs, dynamic_shapes=shapes, output_names=names, verbose=False).model_proto


def folded(path):
    """Fold the constants, so that a tied head has a matrix of its own to round."""
    options = onnxruntime.SessionOptions()
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_ENABLE_BASIC
    options.optimized_model_filepath = str(path.with_suffix(".folded.onnx"))
    onnxruntime.InferenceSession(path, options)
    model = onnx.load(options.optimized_model_filepath)
    del model.graph.value_info[:]
    return model


def quantize_products(model, path):
    options = {"op_types_to_quantize": ["MatMul", "Attention"], "extra_options": {"DefaultTensorType": 1}}
    quantization.quantize_dynamic(model, path, **WEIGHTS, **options)


def opened(task, folder):
    return graphs.opened(task, [in_onnxruntime(str(folder / f"{name}.onnx")) for name in graphs.graph_names(task)])
