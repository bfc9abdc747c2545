"""The frozen layers. Each is the module that it was, with a `PackedWeight` in place of its parameter."""

from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch._subclasses import FakeTensor

from ..errors import OBCError
from ..layers.kinds import Convolution, Layer
from ..storage.packed import read_header, unpack
from .deferred import DeferredOutput
from .deferring import may_defer
from .dense_images import BlockedImages
from .layouts import lay_out
from .lazy import UNCHANGEABLE, LazyWeight
from .scope import scope
from .sparse import SparseFloats
from .weight import Ending, PackedWeight, is_in_memory, zeros

_NOT_TRACED = "A frozen model cannot be traced or exported by torch. Load it without frozen, or save it as ONNX."
_PLACEHOLDERS = torch.fx.Proxy, FakeTensor
_MOST_KEPT = 1 << 18  # weights of a grouped convolution, such as a depthwise one, that stay unpacked
_MOST_PIXELS_PER_ROW = 1  # with more, unpacking a convolution's weight costs less than copying its patches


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

    def __setattr__(self, name: str, value: Any) -> None:
        if name != "weight":
            super().__setattr__(name, value)
        elif not (isinstance(value, LazyWeight) and value.layer.packed is self.packed):  # or they are tied already
            raise OBCError(UNCHANGEABLE)

    @property
    def dtype(self) -> torch.dtype:
        return self.get_buffer("_dtype").dtype

    def unpacked(self) -> Tensor:
        header = self.packed.header
        matrix = header.weight_from(self.packed.floats()).to(header.dtype)
        return self.kind("", self).from_matrix(matrix.to(self.dtype))

    def rows(self, indices: Tensor) -> Tensor:
        return self.packed.rows(indices).to(self.packed.header.dtype).to(self.dtype)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        destination[f"{prefix}weight"] = self.packed.packed_bytes()
        super()._save_to_state_dict(destination, prefix, keep_vars)

    def _load_from_state_dict(
        self, state_dict: Any, prefix: str, metadata: Any, strict: bool, missing: list[str], *others: Any
    ) -> None:
        packed = state_dict.pop(f"{prefix}weight", None)
        if packed is None:
            missing.append(f"{prefix}weight")
        elif packed.dtype != torch.uint8:
            raise OBCError(f"{prefix}weight is not packed. {UNCHANGEABLE}")
        else:
            header, device = read_header(packed), self.get_buffer("_dtype").device
            new = lay_out(unpack(packed, self.packed.header.shape), header, self.kind).to(device)
            self.packed.__class__ = type(new)  # in place, so that a tie holds
            vars(self.packed).clear()
            vars(self.packed).update(vars(new))
        super()._load_from_state_dict(state_dict, prefix, metadata, strict, missing, *others)

    def _compute(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def _for_inference(self, x: Tensor) -> Tensor:
        if torch.compiler.is_dynamo_compiling():
            return torch.compiler.disable(Frozen._for_inference, reason=_NOT_TRACED)(self, x)
        if torch.jit.is_tracing() or isinstance(x, _PLACEHOLDERS):  # neither would see a kernel
            raise OBCError(_NOT_TRACED)
        if torch.is_grad_enabled():
            bias = getattr(self, "bias", None)
            if x.requires_grad or (bias is not None and bias.requires_grad):
                return _WithoutBackward.apply(self._compute, x, bias)
        return self._compute(x)

    def _kernel_operands(self, packed: PackedWeight, x: Tensor) -> tuple[Tensor, Tensor | None]:
        """Return the input and the bias as kernels take them."""
        if not packed.rounds_inputs and packed.header.activation:
            x, smoothing = self._rounded(x, packed), packed.header.smoothing
            x = smoothing.scaled(x) if smoothing else x
        bias = self._parameters["bias"] if "bias" in self._parameters else self.bias  # which is slower
        if bias is not None and not (bias.is_cpu and bias.shape == (packed.header.shape[1],)):
            raise RuntimeError(f"The frozen layer needs a bias of {packed.header.shape[1]} values on the CPU.")
        return x if type(x) is DeferredOutput else as_floats(x), None if bias is None else as_floats(bias)

    @staticmethod
    def _rounded(x: Tensor, packed: PackedWeight) -> Tensor:
        grid = packed.header.activation
        return grid(x) if grid else x


def _as_output_for(x: Tensor, y: Tensor) -> Tensor:
    """Give a kernel's float32 output the dtype that torch's own layer would return."""
    dtype = torch.get_autocast_dtype("cpu") if torch.is_autocast_enabled("cpu") else x.dtype
    return y if dtype == torch.float32 else y.to(dtype)


def as_floats(x: Tensor) -> Tensor:
    return x if x.dtype is torch.float32 and x.is_contiguous() else x.float().contiguous()


class FrozenLinear(Frozen):
    """Stands for `nn.Linear`, and for GPT-2's `Conv1D`."""

    def forward(self, input: Tensor) -> Tensor:
        return self._for_inference(input)

    def _compute(self, x: Tensor) -> Tensor:
        padding = scope.padding
        if padding and padding.fits(x):
            return padding.unpack(self._compute(scope.shared("packed", x, padding.pack)))
        y = self.by_kernels(x)
        if y is not None:
            return _as_output_for(x, y)
        return F.linear(self._rounded(x, self.packed), self.kind("", self).to_matrix(self.unpacked())[0], self.bias)

    def by_kernels(self, x: Tensor, activation: Tensor | None = None, skip: Tensor | None = None) -> Tensor | None:
        """Return the outputs in float32, with this `Ending`, or nothing if no kernel can."""
        packed: Any = self._modules["packed"]  # which is quicker than the attribute
        if not (_suits_kernels(x) and x.shape[-1] == packed.header.shape[2]):
            return None
        x, bias = self._kernel_operands(packed, x)
        y: Tensor | None = packed.apply_to(x, Ending(bias, activation, skip))
        return y


class FrozenConvolution(Frozen):
    defers = False  # whether its output waits for a batch norm: see `deferred.py`

    def forward(self, input: Tensor) -> Tensor:
        if torch.compiler.is_dynamo_compiling():
            return torch.compiler.disable(_at_once, reason=_NOT_TRACED)(self, input)
        is_passed_on = isinstance(input, DeferredOutput) and isinstance(self._modules["packed"], BlockedImages)
        is_plain = not (torch.is_grad_enabled() or torch.is_autocast_enabled("cpu"))
        if is_passed_on and is_plain and self._fits(input) and (y := self._by_kernels(self.packed, input)) is not None:
            return y
        return self._for_inference(input.value if isinstance(input, DeferredOutput) else input)

    def _fits(self, x: Tensor) -> bool:
        conv: Any = self
        return len(x.shape) == len(self.weight_shape) and conv.groups == 1 and x.shape[1] == conv.in_channels

    def _compute(self, x: Tensor) -> Tensor:
        conv: Any = self
        packed = self.packed
        if _suits_kernels(x) and self._fits(x) and (y := self._by_kernels(packed, x)) is not None:
            return _as_output_for(x, y)
        is_small = conv.groups > 1 and self.weight_shape.numel() <= _MOST_KEPT
        weight = packed.kept((self.dtype, self.weight_shape), self._floats) if is_small else self._floats()
        return conv.original._conv_forward(self, self._rounded(x, packed), weight, self.bias)

    def _floats(self) -> Tensor:
        with torch.inference_mode(False):  # so that they can be used outside inference mode too
            return self.unpacked().clone(memory_format=torch.contiguous_format)  # whose strides decide the output's

    def _by_kernels(self, packed: Any, x: Tensor) -> Any:
        conv: Any = self
        layer, has_own_kernel = Convolution("", conv), isinstance(packed, SparseFloats | BlockedImages)
        if not has_own_kernel and layer.positions([x]) > _MOST_PIXELS_PER_ROW * packed.header.shape[1]:
            return None
        images, bias = self._kernel_operands(packed, x)
        bias = zeros(packed.header.shape[1]) if bias is None else bias
        if has_own_kernel and (y := packed.convolve(images, conv, bias, self.defers and may_defer(self))) is not None:
            return y
        # Each output pixel is taken for a token, which suits any number of channels and of pixels.
        windows = layer.windows(images)[0]
        y = packed.multiply(windows.flatten(x.ndim - 1).contiguous(), bias)
        return None if y is None else y.movedim(-1, 1).contiguous()


def _at_once(convolution: FrozenConvolution, x: Tensor) -> Tensor:
    y = convolution.forward(x)
    return y.value if isinstance(y, DeferredOutput) else y


class FrozenEmbedding(Frozen, nn.Embedding):  # type: ignore[override]
    def forward(self, input: Tensor) -> Tensor:
        return self._for_inference(input)

    def _compute(self, x: Tensor) -> Tensor:
        return self.rows(x)


def _suits_kernels(x: Tensor) -> bool:
    return (
        is_in_memory(x) and x.dtype in (torch.float32, torch.float16, torch.bfloat16) and x.ndim > 0 and x.numel() > 0
    )


class _WithoutBackward(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, compute: Callable[[Tensor], Tensor], x: Tensor, _: Tensor | None) -> Tensor:
        return compute(x.detach()).detach()  # autograd forbids changing a view in place, and this is then none

    @staticmethod
    def backward(ctx: Any, *gradients: Any) -> Any:
        raise OBCError(
            "A frozen model is for inference, and has no backward pass. To train it, load it without frozen."
        )
