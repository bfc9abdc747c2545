"""The ONNX format: our own codes and grids, checked against the torch model."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from onnx.external_data_helper import set_external_data
from torch import Tensor, nn

from ..batches.batch import Batch
from ..batches.made_up import made_up_batch
from ..errors import OBCError, listed, warn
from ..layers.calls import observable
from ..layers.kinds import EmbeddingTable, Layer, all_layers
from ..layers.state import compressed_layers, matrix_of
from .check import Inputs, difference_of
from .flat import FlatModel, flattened
from .graph import in_float32, to_graph
from .nodes import LayerSpec, has_nodes, use_float_products
from .seq2seq import parts_of
from .session import in_onnxruntime

# Bytes: half of protobuf's limit for a file; and the least tensor that moves out of it.
_MOST_INLINE, _PAGE = 1 << 30, 4096
_HEADROOM = 0.1  # of the range of a convolution's output that the examples show, on each side
_TOLERANCE = 0.02  # a relative error, beside that of rounding the activations
_WITH_ROUNDED_OUTPUTS = 0.08  # the tolerance where integer convolutions round their outputs too, which torch's do not


def write(
    model: nn.Module, examples: Sequence[Batch], folder: Path, is_checked: bool = True, with_parts: bool = False
) -> None:
    """Export the model. Without `examples` it is traced on made-up inputs, and convolutions then compute in floats.

    `with_parts` adds an encoder-decoder's graphs for generating.
    """
    model = in_float32(model)
    with observable(model):
        own, examples = examples, examples or [made_up_batch(model, 2, 16), made_up_batch(model, 3, 11)]
        specs = _with_output_ranges(model, _specs_of(model), own)
        example = examples[len(examples) // 2]
        flats = {"model": flattened(model, example), **(parts_of(model, example) if with_parts else {})}
        for name, flat in flats.items():
            checks = flat.inputs_to_check(list(dict.fromkeys([example, examples[-1]]))) if is_checked else []
            _write_graph(flat, to_graph(flat, example, specs), checks, specs, folder / f"{name}.onnx")


def _write_graph(flat: FlatModel, graph: Any, checks: list[Inputs], specs: list[LayerSpec], path: Path) -> None:
    check = partial(difference_of, flat, checks, partial(in_onnxruntime, str(path)))
    _save(graph, path)
    difference = check()
    if difference.excess > _TOLERANCE and use_float_products(graph):
        _save(graph, path)
        difference = check()
    if difference.excess > (_WITH_ROUNDED_OUTPUTS if any(spec.output_range for spec in specs) else _TOLERANCE):
        raise OBCError(f"In onnxruntime, the export differs from torch: {difference.description}. Use another format.")


def _specs_of(model: nn.Module) -> list[LayerSpec]:
    states = {x: state for x, state in compressed_layers(model).items() if state.header.bits or state.header.activation}
    if served := [x.name for x, state in states.items() if state.header.activation and state.header.activation.format]:
        raise OBCError(f'ONNX cannot round the inputs of {listed(served, 3)} as vLLM does. Use "compressed-tensors".')
    held = {
        x: state
        for x, state in states.items()
        if has_nodes(x) and (state.header.has_plain_levels or not state.header.bits)
    }
    if floats := [layer.name for layer in states if layer not in held]:
        warn(f"In ONNX these layers keep their values, but are stored and run as floats: {listed(floats)}.")
    specs = [LayerSpec(x, matrix_of(x, state), state.header.activation) for x, state in held.items()]
    tables = {spec.layer.parameter: spec.matrix for spec in specs if isinstance(spec.layer, EmbeddingTable)}
    heads = [x for x in all_layers(model) if type(x) is Layer and x.parameter in tables and x not in states]
    return specs + [LayerSpec(head, tables[head.parameter]) for head in heads]


def _save(graph: Any, path: Path) -> None:
    """Write the graph. Large weights go into a file of their own, under the name that the Hub's users look for."""
    if sum(len(tensor.raw_data) for tensor in graph.graph.initializer) > _MOST_INLINE:
        data = path.with_suffix(".onnx_data")
        with data.open("wb") as file:
            for tensor in (tensor for tensor in graph.graph.initializer if len(tensor.raw_data) >= _PAGE):
                file.write(bytes(-file.tell() % _PAGE))
                set_external_data(tensor, data.name, file.tell(), len(tensor.raw_data))
                file.write(tensor.raw_data)
                tensor.ClearField("raw_data")
    path.write_bytes(graph.SerializeToString())


def _with_output_ranges(model: nn.Module, specs: list[LayerSpec], examples: Sequence[Batch]) -> list[LayerSpec]:
    seen: dict[int, list[Tensor]] = {index: [] for index, spec in enumerate(specs) if spec.is_integer_convolution}
    if seen and not examples:
        warn("Without data, the export's convolutions compute in floats. For integer ones, pass a few samples as data.")

    def note(index: int, _: Any, __: Any, output: Tensor) -> None:
        seen[index] += specs[index].layer.output_rows(output).aminmax(dim=0)

    with ExitStack() as stack:
        for index in seen:
            stack.enter_context(specs[index].layer.module.register_forward_hook(partial(note, index)))
        for batch in examples if seen else []:
            batch.run(model)
    result = list(specs)
    for index, extremes in seen.items():
        if extremes:
            low, high = torch.stack(extremes).aminmax(dim=0)
            margin = _HEADROOM * (high - low)
            result[index] = replace(specs[index], output_range=(low - margin, high + margin))
    return result
