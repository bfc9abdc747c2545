"""Whole models that the first release stored with `torch.save` name these two functions by this path."""

from .model_methods import _push_to_hub, _save_pretrained

__all__ = ["_push_to_hub", "_save_pretrained"]
