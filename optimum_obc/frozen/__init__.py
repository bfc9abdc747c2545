"""Frozen models: layers that keep their weights packed, and compute from them.

`freezing.py` swaps a model's layers for those in `modules.py`. Each holds a `PackedWeight`, which is laid out for
one of the kernels: `codes.py` for quantized weights, and `sparse.py` for those that gain from their zeros.
"""
