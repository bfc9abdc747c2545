"""A frozen layer's `weight`: a tensor that unpacks itself when it is read, and cannot be written."""

from typing import TYPE_CHECKING, Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only

from ..errors import OBCError
from ..layers.kinds import EmbeddingTable
from .weight import memory_of, without_memory

if TYPE_CHECKING:
    from .modules import Frozen

UNCHANGEABLE = "A frozen layer's weight cannot be changed. Load the model without frozen."
_NEED_MEMORY = Tensor.tolist, Tensor.__deepcopy__, Tensor.__reduce_ex__, Tensor.__repr__


class ReadOnly(Tensor):
    """Stands for a frozen weight or a view of it. Its values are a copy, so a change to them would be lost."""

    _copy: Tensor

    @staticmethod
    def __new__(cls: type["ReadOnly"], values: Tensor) -> "ReadOnly":
        view = without_memory(cls, values.shape, values, values.stride())
        view._copy = values
        return view

    def unpacked(self) -> Tensor:
        return self._copy

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func == Tensor.data.__set__:  # type: ignore[attr-defined]
            raise OBCError(UNCHANGEABLE)
        if func in (Tensor.numpy, Tensor.__array__):
            array = func(args[0].unpacked(), *args[1:], **kwargs)
            array.flags.writeable = False
            return array
        if func in _NEED_MEMORY:
            return func(args[0].unpacked(), *args[1:], **kwargs)
        with torch._C.DisableTorchFunctionSubclass():
            return func(*args, **kwargs)

    @classmethod
    def __torch_dispatch__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        given = dict(zip((x.name for x in func._schema.arguments), args, strict=False)) | (kwargs or {})
        written = [given.get(x.name) for x in func._schema.arguments if x.alias_info and x.alias_info.is_write]
        if any(isinstance(x, ReadOnly) for x in tree_leaves(written)):
            raise OBCError(UNCHANGEABLE)
        plain, options = tree_map_only(ReadOnly, lambda x: x.unpacked(), (args, kwargs or {}))
        result = func(*plain, **options)
        if not (func.is_view and isinstance(args[0], ReadOnly)):
            return result
        return tree_map_only(Tensor, lambda x: ReadOnly(x) if memory_of(x) == memory_of(plain[0]) else x, result)


class LazyWeight(ReadOnly):
    """Has the weight's shape, dtype and device, which models often ask for, and unpacks it for any operation."""

    layer: "Frozen"
    _is_param = True  # which makes it an `nn.Parameter` to `isinstance`, and so to `get_parameter` and `tie_weights`

    @staticmethod
    def __new__(cls: type["LazyWeight"], layer: "Frozen") -> "LazyWeight":
        weight = without_memory(cls, layer.weight_shape, layer.get_buffer("_dtype"))
        weight.layer = layer
        return weight

    def unpacked(self) -> Tensor:
        return self.layer.unpacked().contiguous()

    def _rows_at(self, index: Any) -> Tensor | None:
        """Decode just these rows of a table, as a model's own embedding may ask for them."""
        if self.layer.kind is not EmbeddingTable:
            return None
        if isinstance(index, slice):
            return ReadOnly(self.layer.rows(torch.arange(self.layer.weight_shape[0], device=self.device)[index]))
        is_plain = type(index) is Tensor and index.dtype == torch.long and index.device == self.device
        return self.layer.rows(index) if is_plain and index.ndim and bool((index >= 0).all()) else None

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is F.embedding and isinstance(args[1], cls):
            return args[1].layer.rows(args[0])
        if func is Tensor.__getitem__ and isinstance(args[0], cls) and (rows := args[0]._rows_at(args[1])) is not None:
            return rows
        return super().__torch_function__(func, types, args, kwargs)
