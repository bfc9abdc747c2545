"""Frozen models: layers that keep their weights packed, and compute from them.

`freezing.py` swaps a model's layers for those in `modules.py`. Each holds a `PackedWeight`, which `layouts.py` lays out
for one of the kernels: `dense.py` and `dense_images.py` for bytes times bytes, `sparse.py` for many zeros, and
`panels.py` for the rest.

Around the layers, `deferred.py` joins what follows a convolution to it, and `image_tapes.py` replays a whole network
of those. `blocks.py` runs a transformer's block by a plan (`recording.py`, `tracing.py`, `plans.py`) or, for very few
tokens, by a tape (`replaying.py`, `taping.py`, `tapes.py`, `caches.py`).
"""
