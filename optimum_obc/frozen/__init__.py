"""Frozen models: layers that keep their weights packed, and compute from them.

`freezing.py` swaps a model's layers for those in `modules.py`. Each holds a `PackedWeight`, which `layouts.py` lays out
for one of the kernels: `dense.py` and `dense_images.py` for bytes times bytes, `sparse.py` for many zeros, and
`panels.py` for the rest.

Around the layers, `deferred.py` joins what follows a convolution to it, and `skipping.py` leaves padding out.

Calls are recorded in order to spare their Python. `recording.py` is the recorder, `dependencies.py` says for how long a
recording holds, and `replaying.py` keeps them. There are two kinds:

- A plan (`call_tree.py`, `tracing.py`, `plans.py`) holds for any number of tokens. `blocks.py` runs a block by it.
- A tape (`taping.py`, `tapes.py`, `caches.py`) holds for one shape: a few tokens, or in `image_tapes.py` a few images.
"""
