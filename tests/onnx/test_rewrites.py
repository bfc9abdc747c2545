import numpy as np
import pytest
import torch
from onnx import TensorProto, helper, numpy_helper

from optimum_obc.onnx.rewrites import drop_idle_guards
from optimum_obc.onnx.session import in_onnxruntime


def guarded_attention(masked_value):
    steps = [
        ("Where", ["mask", "zero", "masked"], "bias"),
        ("Add", ["scores", "bias"], "sum"),
        ("Softmax", ["sum"], "weights"),
        ("IsNaN", ["weights"], "bad"),
        ("Where", ["bad", "zero", "weights"], "y"),
    ]
    graph = helper.make_graph(
        [helper.make_node(kind, inputs, [output]) for kind, inputs, output in steps],
        "attention",
        [
            helper.make_tensor_value_info("mask", TensorProto.BOOL, [3, 3]),
            helper.make_tensor_value_info("scores", TensorProto.FLOAT, [3, 3]),
        ],
        [helper.make_tensor_value_info("y", TensorProto.FLOAT, [3, 3])],
        [numpy_helper.from_array(np.array(x, np.float32), name) for name, x in (("zero", 0), ("masked", masked_value))],
    )
    return helper.make_model(graph, opset_imports=[helper.make_opsetid("", 21)], ir_version=10)


@pytest.mark.parametrize(("masked_value", "stays"), [(np.finfo(np.float32).min, False), (-np.inf, True)])
def test_a_guard_goes_only_where_a_fully_masked_row_does_not_need_it(masked_value, stays):
    model = guarded_attention(masked_value)
    inputs = {"mask": torch.ones(3, 3, dtype=torch.bool).tril(-1), "scores": torch.randn(3, 3)}
    (expected,) = in_onnxruntime(model.SerializeToString())(inputs)
    drop_idle_guards(model.graph)
    assert any(node.op_type == "IsNaN" for node in model.graph.node) == stays
    torch.testing.assert_close(in_onnxruntime(model.SerializeToString())(inputs)[0], expected)
