"""A whole model as an ONNX graph: torch traces it, with a placeholder for each layer that we build ourselves."""

import copy
import logging
import warnings
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from itertools import chain
from typing import Any

import onnx
import torch
from torch import Tensor, nn
from torch.export import Dim

from ..data.batch import Batch, tensors_in
from ..errors import OBCError, first_line
from ..layers.calls import inputs_of
from ..layers.edits import EditLog
from ..layers.state import set_state
from .guards import drop_idle_guards
from .nodes import OPSET, Builder, LayerSpec


class FlatModel(nn.Module):
    """The model, as a function from tensors to tensors."""

    def __init__(self, model: nn.Module, example: Batch) -> None:
        super().__init__()
        self.model, self.training = model, False
        args, kwargs = example.inputs(model)
        self._positional = len(args)
        self._keys = [key for key, value in kwargs.items() if isinstance(value, Tensor)]
        self._constants = {key: value for key, value in kwargs.items() if key not in self._keys}
        self.input_names = (["input"] if len(args) == 1 else [f"input_{i}" for i in range(len(args))]) + self._keys
        outputs = model(*args, **kwargs)
        count = len(tensors_in(outputs))
        named = (
            [str(key) for key, x in outputs.items() if isinstance(x, Tensor)] if isinstance(outputs, Mapping) else []
        )
        self.output_names = (
            named if len(named) == count else ["output"] if count == 1 else [f"output_{i}" for i in range(count)]
        )

    def inputs(self, batch: Batch) -> tuple[Tensor, ...]:
        args, kwargs = batch.inputs(self.model)
        return *args, *(kwargs[key] for key in self._keys)

    def forward(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        named = dict(zip(self._keys, inputs[self._positional :], strict=True))
        return tuple(tensors_in(self.model(*inputs[: self._positional], **named, **self._constants)))


def in_float32(model: nn.Module) -> nn.Module:
    """Return the model itself if it is in float32 on the CPU, and otherwise a copy that is."""
    weights = list(model.parameters())
    if any(weight.is_meta for weight in weights):
        raise OBCError("ONNX needs all the weights in memory. Save the model packed, and load it without offloading.")
    if all(weight.device.type == "cpu" and weight.dtype == torch.float32 for weight in weights):
        return model
    return copy.deepcopy(model).to("cpu", torch.float32)


def to_graph(flat: FlatModel, example: Batch, specs: Sequence[LayerSpec] = ()) -> Any:
    """Export the model, with a dynamic axis wherever it lets a size vary."""
    inputs = flat.inputs(example)
    if example.size == 1:  # the tracer takes a size of 1 to be fixed
        inputs = tuple(torch.cat([x, x]) if x.shape[:1] == (1,) else x for x in inputs)
    shapes = tuple(
        {axis: Dim.AUTO for axis in range(x.ndim) if axis == 0 or x.ndim > 2 or not x.is_floating_point()}
        for x in inputs
    )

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
    opsets = [(opset.domain, opset.version) for opset in model.opset_import if opset.domain != "obc"]
    if any(node.domain == "com.microsoft" for node in graph.node):
        opsets.append(("com.microsoft", 1))
    del model.opset_import[:]
    model.opset_import.extend(onnx.helper.make_opsetid(*opset) for opset in opsets)
    # The exporter notes stack traces, which hold local paths.
    for item in chain([model, graph], graph.node, graph.input, graph.output, graph.value_info, graph.initializer):
        item.ClearField("metadata_props")
        item.ClearField("doc_string")
    return model
