"""A whole model as an ONNX graph: torch traces it, with a placeholder for each layer that we build ourselves."""

import copy
import logging
import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial
from itertools import chain
from typing import Any

import torch
from onnx import TensorProto, helper
from torch import Tensor, nn
from torch.export import Dim

from ..batches.batch import Batch
from ..errors import OBCError, first_line
from ..layers.calls import inputs_of, on_the_host, twin_of
from ..layers.edits import EditLog
from ..layers.state import set_state
from .flat import FlatModel
from .nodes import OPSET, Builder, LayerSpec
from .rewrites import drop_idle_guards, keep_norms_apart


def in_float32(model: nn.Module) -> nn.Module:
    """Return the model itself if it is in float32 on the CPU, and otherwise a copy that is."""
    weights = list(model.parameters())
    if any(weight.is_meta for weight in weights):
        raise OBCError("ONNX needs all the weights in memory. Save the model packed, and load it without offloading.")
    if all(weight.device.type == "cpu" and weight.dtype == torch.float32 for weight in weights):
        return model
    with on_the_host(model):
        return twin_of(model).float()


def to_graph(flat: FlatModel, example: Batch, specs: Sequence[LayerSpec] = ()) -> Any:
    """Export the model, with a dynamic axis wherever it lets a size vary."""
    inputs = flat.inputs_to_trace(example)
    axes = map(flat.varying_axes, flat.input_names, inputs)
    shapes = tuple(dict.fromkeys(own, Dim.AUTO) for own in axes)

    def placeholder(index: int, _: nn.Module, args: Any, kwargs: Any, output: Tensor) -> Tensor:
        x = inputs_of(specs[index].layer, args, kwargs)
        return torch.onnx.ops.symbolic(
            "obc::Layer", x, {"index": index, "rank": x[0].ndim}, dtype=output.dtype, shape=output.shape, version=1
        )

    edits = EditLog()
    with ExitStack() as stack, edits.trial(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        stack.callback(logging.disable, logging.root.manager.disable)
        logging.disable(logging.WARNING)
        edits.set(flat, "is_traced", True)
        for index, spec in enumerate(specs):
            set_state(spec.layer, None, edits)
            stack.enter_context(
                spec.layer.module.register_forward_hook(partial(placeholder, index), with_kwargs=True, prepend=True)
            )
        try:
            names: dict[str, Any] = {"input_names": flat.input_names, "output_names": flat.output_names}
            program = torch.onnx.export(
                flat, inputs, dynamic_shapes=(shapes,), opset_version=OPSET, verbose=False, **names
            )
        except torch.onnx.OnnxExporterError as error:
            raise OBCError(
                f"torch cannot export this model to ONNX ({first_line(error.__cause__ or error)}). Use another format."
            ) from error
    assert program
    return _filled_in(program.model_proto, specs)


def _filled_in(model: Any, specs: Sequence[LayerSpec]) -> Any:
    graph, builder = model.graph, Builder()
    for node in graph.node:
        if node.domain == "obc":
            facts = {attribute.name: attribute.i for attribute in node.attribute}
            builder.add(specs[facts["index"]], node.input[0], node.output[0], facts["rank"])
        else:
            builder.nodes.append(copy.copy(node))
    del graph.node[:]
    graph.node.extend(builder.nodes)
    graph.initializer.extend(builder.constants.values())
    drop_idle_guards(graph)
    keep_norms_apart(graph)
    opsets = [
        (opset.domain, opset.version) for opset in model.opset_import if opset.domain not in ("obc", "com.microsoft")
    ]
    if any(node.domain == "com.microsoft" for node in graph.node):
        opsets.append(("com.microsoft", 1))
    del model.opset_import[:]
    model.opset_import.extend(helper.make_opsetid(*opset) for opset in opsets)
    # The exporter notes stack traces, which hold local paths.
    for item in chain([model, graph], graph.node, graph.input, graph.output, graph.value_info, graph.initializer):
        item.ClearField("metadata_props")
        item.ClearField("doc_string")
    return model


def layer_graph(spec: LayerSpec, shape: Sequence[int]) -> bytes:
    """Build one layer's graph, from `x` to `y`. Its batch axis is dynamic, so that it is fused as in an export."""
    builder = Builder()
    builder.add(spec, "x", "y", len(shape))
    sizes: list[Any] = ["batch", *shape[1:]] if len(shape) > 1 else list(shape)
    x, y = (helper.make_tensor_value_info(name, TensorProto.FLOAT, size) for name, size in (("x", sizes), ("y", None)))
    graph = helper.make_graph(builder.nodes, "layer", [x], [y], list(builder.constants.values()))
    opsets = [helper.make_opsetid("", OPSET), helper.make_opsetid("com.microsoft", 1)]
    return bytes(helper.make_model(graph, opset_imports=opsets, ir_version=10).SerializeToString())
