"""Compressed layers in ONNX, and their times in onnxruntime."""
