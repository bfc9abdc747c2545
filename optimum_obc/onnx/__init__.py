"""ONNX graphs of compressed models, and the runtimes that run and time them."""
