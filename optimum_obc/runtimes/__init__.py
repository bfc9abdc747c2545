"""Where a model runs: plain torch, frozen torch, onnxruntime or OpenVINO. And how long it takes there."""
