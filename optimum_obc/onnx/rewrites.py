"""Rewrites of a traced graph that leave its outputs as they are, and make it faster in onnxruntime."""

from typing import Any

import numpy as np
from onnx import helper, numpy_helper


def drop_idle_guards(graph: Any) -> None:
    """Turn `Where(IsNaN(y), 0, y)` into `y`, if `y` is `Softmax(scores + Where(mask, finite, finite))`.

    torch exports this guard for rows that are masked out with infinities. With finite masks it only costs
    time: about as much as the attention's two products and its softmax together.
    """
    makers = {name: node for node in graph.node for name in node.output}
    scalars = {tensor.name: numpy_helper.to_array(tensor) for tensor in graph.initializer if not tensor.dims}

    def operands(name: str, kind: str) -> list[str]:
        return list(makers[name].input) if name in makers and makers[name].op_type == kind else []

    def is_finite_mask(name: str) -> bool:
        values = operands(name, "Where")[1:]
        return bool(values) and all(np.isfinite(scalars.get(value, np.nan)) for value in values)

    for node in graph.node:
        if node.op_type == "Where" and operands(node.input[0], "IsNaN") == [weights := node.input[2]]:
            if any(is_finite_mask(term) for x in operands(weights, "Softmax") for term in operands(x, "Add")):
                node.CopyFrom(helper.make_node("Identity", [weights], list(node.output), node.name))

    read = {name for node in graph.node for name in node.input} | {output.name for output in graph.output}
    for node in [node for node in graph.node if node.op_type == "IsNaN" and node.output[0] not in read]:
        graph.node.remove(node)


def keep_norms_apart(graph: Any) -> None:
    """Write the addition before each layer norm as a `Sum`.

    onnxruntime would fuse an `Add` into `SkipLayerNormalization`, whose CPU kernel is three times as slow as the two.
    """
    normalized = {node.input[0] for node in graph.node if node.op_type == "LayerNormalization"}
    for node in graph.node:
        if node.op_type == "Add" and node.output[0] in normalized:
            node.op_type = "Sum"
