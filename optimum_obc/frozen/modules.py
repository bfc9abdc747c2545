"""The frozen layers. Each is the module that it was, with a `PackedWeight` in place of its parameter."""

from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from ..errors import OBCError
from ..layers.kinds import Convolution, Layer
from ..storage.packed import read_header, unpack
from .layouts import lay_out
from .sparse import SparseFloats
from .weight import PackedWeight


class Frozen(nn.Module):
    """A subclass with a `forward` of its own keeps it, and reads a `weight` that unpacks itself when it is used."""

    packed: PackedWeight
    bias: Tensor | None
    kind: type[Layer]  # how the matrix maps to the weight
    original: type[nn.Module]  # the class that it had
    weight_shape: torch.Size

    @property
    def weight(self) -> Tensor:
        return LazyWeight(self)

    @property
    def dtype(self) -> torch.dtype:
        return self.get_buffer("_dtype").dtype

    def unpacked(self) -> Tensor:
        matrix = self.packed.matrix().weight.to(self.packed.header.dtype)
        return self.kind("", self).from_matrix(matrix.to(self.dtype))

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        destination[f"{prefix}weight"] = self.packed.packed_bytes()
        super()._save_to_state_dict(destination, prefix, keep_vars)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        packed = state_dict.pop(f"{prefix}weight", None)
        if packed is not None:
            header, device = read_header(packed), self.get_buffer("_dtype").device
            self.packed = lay_out(unpack(packed, self.packed.header.shape), header, self.kind).to(device)
        super()._load_from_state_dict(state_dict, prefix, *args)

    def _compute(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def _for_inference(self, x: Tensor) -> Tensor:
        if torch.compiler.is_compiling():
            return torch.compiler.disable(Frozen._for_inference)(self, x)
        bias = getattr(self, "bias", None)
        if torch.is_grad_enabled() and (x.requires_grad or (bias is not None and bias.requires_grad)):
            return _WithoutBackward.apply(self._compute, x, bias)
        return self._compute(x)

    def _float_bias(self) -> Tensor | None:
        return None if self.bias is None else self.bias.detach().float().contiguous()

    def _rounded(self, x: Tensor) -> Tensor:
        grid = self.packed.header.activation
        return grid(x) if grid else x


class FrozenLinear(Frozen):
    """Stands for `nn.Linear`, and for GPT-2's `Conv1D`."""

    def forward(self, input: Tensor) -> Tensor:
        return self._for_inference(input)

    def _compute(self, x: Tensor) -> Tensor:
        _, rows, columns = self.packed.header.shape
        if _suits_kernels(x) and x.shape[-1] == columns:
            flat = (x if self.packed.rounds_inputs else self._rounded(x)).reshape(-1, columns).float()
            y = self.packed.multiply(flat, self._float_bias())
            if y is not None:
                return y.view(*x.shape[:-1], rows).to(x.dtype)
        return F.linear(self._rounded(x), self.kind("", self).to_matrix(self.unpacked())[0], self.bias)


class FrozenConvolution(Frozen):
    def forward(self, input: Tensor) -> Tensor:
        return self._for_inference(input)

    def _compute(self, x: Tensor) -> Tensor:
        conv: Any = self
        is_batched = x.ndim == len(self.weight_shape)
        if (
            isinstance(self.packed, SparseFloats)
            and _suits_kernels(x)
            and is_batched
            and x.shape[1] == conv.in_channels
        ):
            images = (x if self.packed.rounds_inputs else self._rounded(x)).float().contiguous()
            y = self.packed.convolve(images, conv, self._float_bias())
            y = self._by_patches(images) if y is None else y
            if y is not None:
                return y.to(x.dtype)
        weight = self.unpacked().clone(memory_format=torch.contiguous_format)  # whose strides decide the output's
        return conv.original._conv_forward(self, self._rounded(x), weight, self.bias)

    def _by_patches(self, images: Tensor) -> Tensor | None:
        """Take each output pixel for a token, which suits any number of channels and of pixels."""
        windows = Convolution("", self)._windows(images)[0]  # type: ignore[arg-type]
        shape = windows.shape[: images.ndim - 1]
        y = self.packed.multiply(windows.reshape(shape.numel(), -1), self._float_bias())
        return None if y is None else y.view(*shape, -1).movedim(-1, 1).contiguous()


class FrozenEmbedding(Frozen):
    def forward(self, input: Tensor) -> Tensor:
        return self._for_inference(input)

    def _compute(self, x: Tensor) -> Tensor:
        return self.packed.rows(x).to(self.packed.header.dtype).to(self.dtype)


def _suits_kernels(x: Tensor) -> bool:
    is_plain = type(x) is Tensor and x.is_cpu and not x.is_nested and x.layout == torch.strided
    return is_plain and x.dtype in (torch.float32, torch.float16, torch.bfloat16) and x.ndim > 0 and x.numel() > 0


class _WithoutBackward(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, compute: Callable[[Tensor], Tensor], x: Tensor, _: Tensor | None) -> Tensor:
        return compute(x.detach()).detach()  # autograd forbids changing a view in place, and this is then none

    @staticmethod
    def backward(ctx: Any, *gradients: Any) -> Any:
        raise OBCError(
            "A frozen model is for inference, and has no backward pass. To train it, load it without frozen."
        )


class LazyWeight(Tensor):
    """Has the weight's shape, dtype and device, which models often ask for, and unpacks it for any operation."""

    layer: Frozen

    @staticmethod
    def __new__(cls: type["LazyWeight"], layer: Frozen) -> "LazyWeight":
        like = layer.get_buffer("_dtype")
        weight = Tensor._make_wrapper_subclass(cls, layer.weight_shape, dtype=like.dtype, device=like.device)
        weight.layer = layer
        return weight

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is F.embedding and isinstance(args[1], cls):
            return FrozenEmbedding._compute(args[1].layer, args[0])  # type: ignore[arg-type]
        with torch._C.DisableTorchFunctionSubclass():
            return func(*args, **(kwargs or {}))

    @classmethod
    def __torch_dispatch__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        if func._schema.is_mutable and isinstance(args[0], cls):
            raise OBCError("A frozen layer's weight cannot be changed. Load the model without frozen.")
        args, kwargs = tree_map_only(cls, lambda weight: weight.layer.unpacked(), (args, kwargs or {}))
        return func(*args, **kwargs)
