"""llama.cpp's own quantizer, with an importance matrix. Its programs must be on the PATH."""

import subprocess
import sys

import torch

from optimum_obc.checkpoint.exports.gguf import converter_path


def compress(model, tokenizer, windows, kind, folder):
    """Return the path of a GGUF file of this kind. The floats and the importance matrix stay in `folder`."""
    floats, matrix, text = folder / "floats.gguf", folder / "importance.gguf", folder / "calibration.txt"
    if not matrix.exists():
        for part in (model, tokenizer):
            part.save_pretrained(folder / "original")
        _run(sys.executable, converter_path(), folder / "original", "--outfile", floats, "--outtype", "f32")
        text.write_text(tokenizer.decode(windows.flatten()), encoding="utf-8")
        sizes = "--ctx-size", windows.shape[1], "--threads", torch.get_num_threads()
        _run("llama-imatrix", "--model", floats, "--file", text, "--output", matrix, "--no-ppl", *sizes)
    _run("llama-quantize", "--imatrix", matrix, floats, folder / f"{kind}.gguf", kind, torch.get_num_threads())
    return folder / f"{kind}.gguf"


def _run(*command):
    subprocess.run(list(map(str, command)), check=True, capture_output=True)
