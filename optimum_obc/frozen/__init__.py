"""Frozen models: layers that keep their weights packed, and compute from them.

`freezing.py` swaps a model's layers for those in `modules.py`. Each holds a `PackedWeight`, which `layouts.py` lays out
for one of the kernels: `dense.py` for bytes times bytes, `sparse.py` for many zeros, and `panels.py` for the rest.
"""
