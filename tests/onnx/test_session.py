import os

import pytest

from .. import tiny

INTERRUPTED = """
import signal, threading, onnx.parser
from optimum_obc.onnx.session import in_openvino
signal.signal(signal.SIGINT, signal.default_int_handler)
header = '<ir_version: 10, opset_import: ["": 21], producer_name: "test">'
graph = onnx.parser.parse_model(header + "graph (float x) => (float y) { y = Relu(x) }")
sessions = [in_openvino(graph.SerializeToString())]
thread = threading.Thread(target=sessions.clear)
thread.start(), thread.join()
try:
    signal.raise_signal(signal.SIGINT)
except KeyboardInterrupt:
    print("interrupted")
"""


@pytest.mark.skipif(os.name != "posix", reason="Only there do signals have a stack of their own.")
def test_ctrl_c_works_after_another_thread_has_freed_an_openvino_session():
    result = tiny.python("-c", INTERRUPTED)
    assert result.stdout == "interrupted\n", result
