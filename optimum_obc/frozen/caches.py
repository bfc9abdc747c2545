"""A tape's attention over transformers' `DynamicCache`, which then grows in place and is not copied each time."""

import weakref
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from transformers import DynamicCache, EncoderDecoderCache
from transformers.cache_utils import DynamicLayer

from .attention import as_biases, fits_one_query
from .kernels.attention_of_one import attend_one
from .kernels.launch import Launch, Ready
from .kernels.team import threads_for

_LEAST_ROOM, _GROWTH = 64, 1.25  # tokens to spare, and the least factor by which a full cache grows
_REBOUND = "key", "value", "biases", "keys"  # the kernel's arguments that change with each token
_COUNT = attend_one.signature.places["keys"].start
_USUAL_WORK = 2048  # multiply-adds for each column of a query


def parts_of(cache: Any) -> list[Any]:
    """Return the plain caches that an argument is made of, if it is one of those that are understood."""
    parts = [cache.self_attention_cache, cache.cross_attention_cache] if type(cache) is EncoderDecoderCache else [cache]
    return parts if all(type(part) is DynamicCache and not part.offloading for part in parts) else []


@dataclass
class _Room:
    """The memory that a layer's keys and values are the start of. A copy of the cache may share it."""

    memory: Tensor  # keys, then values
    count: int  # of the tokens in it
    keys: Tensor | None = None  # that were handed out last, so that only their owner appends
    values: Tensor | None = None


_rooms = weakref.WeakKeyDictionary[Any, _Room]()  # by layer, so that a cache which is saved holds nothing of ours


class Update(NamedTuple):
    layer: Any
    keys: Tensor
    values: Tensor


class CachedAttention:
    """One attention of a tape. It finds its cache and its mask among the block's arguments, by their numbers."""

    def __init__(
        self, recorded: Ready, place: tuple[int, int, int], new: list[Tensor] | None, mask: int | None
    ) -> None:
        """`place` has the argument, its part and the layer. `new` are the key and value that are appended."""
        new_key, new_value = new or (None, None)
        given = {name: x for name, x in recorded.arguments.items() if name not in _REBOUND}
        self._launch = Launch(attend_one, **given | {"new_key": new_key, "new_value": new_value})
        self._place, self._appends, self._mask = place, new is not None, mask
        self._query_shape, self._key_shape = given["query"].shape, recorded.arguments["key"].shape
        self._bound: Any = None  # to which memory and count the launch points, without keeping a cache alive
        self.ready = recorded._replace(threads=threads_for(given["query"].numel() * _USUAL_WORK), arguments={})

    def prepare(self, arguments: list[Any]) -> Update | None:
        """Point the launch at the cache. Return what its layer holds afterwards, or nothing if it does not suit."""
        argument, part, index = self._place
        layers: Any = parts[part].layers if (parts := parts_of(arguments[argument])) else ()
        layer: Any = layers[index] if index < len(layers) else None
        if type(layer) is not DynamicLayer or (part and not arguments[argument].is_updated.get(index)):
            return None
        update = self._appended(layer) if self._appends else self._as_it_is(layer)
        mask = None if self._mask is None else arguments[self._mask]
        if update is None or (mask is not None and not fits_one_query(mask, update.keys.shape[2])):
            return None
        count, memory = update.keys.shape[2], _rooms[layer].memory if self._appends else update.keys
        if mask is None and self._bound and self._bound[0]() is memory and count <= self._bound[1] and self._appends:
            self.ready.block[_COUNT] = count
            return update
        # Without a mask, the launch is checked for all the room, so that later tokens change only its count.
        key, value = memory.unbind() if mask is None and self._appends else (update.keys, update.values)
        biases = as_biases(mask, None, (*self._query_shape[:3], count))
        ready = self._launch.ready(
            self.ready.threads, {"key": key, "value": value, "biases": biases, "keys": key.shape[2]}
        )
        ready.block[_COUNT] = count
        self.ready.block[:] = ready.block
        self._bound = weakref.ref(memory), key.shape[2], biases, ready.scratch
        return update

    def _as_it_is(self, layer: Any) -> Update | None:
        is_fit = self._fits(layer.keys) and self._fits(layer.values) and layer.keys.shape == layer.values.shape
        return Update(layer, layer.keys, layer.values) if is_fit else None

    def _appended(self, layer: Any) -> Update | None:
        room: Any = _rooms.get(layer)
        is_ours = room and room.keys is layer.keys and room.values is layer.values
        if not (is_ours and room.count < room.memory.shape[3] and len(room.keys) == self._key_shape[0]):
            if not self._as_it_is(layer):
                return None
            room = _rooms[layer] = _with_room(layer.keys, layer.values)
        room.count += 1
        room.keys, room.values = room.memory.narrow(3, 0, room.count).unbind()
        return Update(layer, room.keys, room.values)

    def _fits(self, x: Any) -> bool:
        is_plain = type(x) is Tensor and x.is_cpu and x.dtype is torch.float32 and x.ndim == 4 and not x.requires_grad
        return (
            is_plain
            and x.shape[:2] == self._key_shape[:2]
            and x.shape[3] == self._key_shape[3]
            and x.stride(3) == 1
            and x.numel() > 0
        )


def _with_room(keys: Tensor, values: Tensor) -> _Room:
    samples, heads, count, width = keys.shape
    memory = keys.new_zeros(2, samples, heads, max(count + _LEAST_ROOM, int(count * _GROWTH)), width)
    memory[0, :, :, :count], memory[1, :, :, :count] = keys, values
    return _Room(memory, count)
