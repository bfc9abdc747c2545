"""Run in another process, with the older transformers that optimum-onnx and optimum-intel need.

It takes a JSON list of jobs, and prints what each gave.
"""

import json
import sys

import torch
from transformers.utils import logging

from optimum import intel, onnxruntime

logging.set_verbosity_error()
results = []
for kind, folder, inputs, options in json.loads(sys.stdin.read()):
    if kind.startswith("OV"):  # it would compute in bfloat16 on a processor that has it
        model = getattr(intel, kind).from_pretrained(folder, ov_config={"INFERENCE_PRECISION_HINT": "f32"})
    else:
        model = getattr(onnxruntime, kind).from_pretrained(folder)
    inputs = {name: torch.tensor(x) for name, x in inputs.items()}
    try:
        if options:
            outputs = model.generate(**inputs, **options, output_logits=True, return_dict_in_generate=True)
            results.append(torch.stack(outputs.logits, 1).tolist())
        else:
            results.append(model(**inputs)[0].tolist())
    except Exception as error:
        results.append(str(error))
print(json.dumps(results))
