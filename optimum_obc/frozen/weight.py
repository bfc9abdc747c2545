"""`PackedWeight`: what every layout of a frozen weight can do."""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from multiprocessing.context import get_spawning_popen
from typing import Any, NamedTuple, Self, TypeVar

import torch
from torch import Tensor, nn

from ..layers.kinds import EmbeddingTable, Layer
from ..solvers.matrix import CompressedMatrix
from ..storage.packed import Header, pack, read_header, unpack
from .kernels.finishing import finish
from .kernels.launch import Launch, jit
from .kernels.team import threads_for

Subclass = TypeVar("Subclass", bound=Tensor)

FINISHING_WORK = 16  # multiply-adds that take as long as rounding one value, or activating it
_FINISH = Launch(finish)


class Ending(NamedTuple):
    """What becomes of a product: `activation(product + bias) + skip`. `between.py` has the activations."""

    bias: Tensor | None = None
    activation: Tensor | None = None
    skip: Tensor | None = None

    def after_bias(self, x: Tensor, y: Tensor) -> Tensor:
        """Do the rest to products that have their bias. `y` takes the result, and may be `x`."""
        threads, rows = threads_for(FINISHING_WORK * y.numel()), y.shape[-1]
        _FINISH(
            threads,
            x=x,
            y=y,
            bias=None,
            activation=self.activation,
            skip=self.skip,
            tokens=y.numel() // rows,
            rows=rows,
        )
        return y


class PackedWeight(nn.Module):
    """A compressed matrix in the layout of a kernel. This base keeps the bytes of its file, and has no kernel.

    Its buffers never change, apart from their device. They hold integers, which other libraries' casts leave alone.
    They are built here from a matrix that has been checked, so no file decides which addresses a kernel reads.
    """

    _buffers: dict[str, Any]  # which is quicker to read than a module's attributes
    _kept: dict[Any, Any]
    _TOKENS: tuple[int, ...] = (1,)  # a count for each version of the kernels
    rounds_inputs = False  # whether `multiply` applies the activation grid itself

    def __init__(self, matrix: CompressedMatrix, header: Header) -> None:
        super().__init__()
        self.header = header
        for name, tensor in self._laid_out(matrix).items():
            self.register_buffer(name, tensor.contiguous(), persistent=False)

    def _laid_out(self, matrix: CompressedMatrix) -> dict[str, Tensor]:
        return {"file": pack(matrix, self.header)}

    def matrix(self) -> CompressedMatrix:
        """Unpack the matrix, on the device of the buffers."""
        file = self.get_buffer("file")
        return unpack(file, self.header.shape).map(lambda tensor: tensor.to(file.device))

    def floats(self) -> Tensor:
        """Return the matrix's values."""
        return self.matrix().weight

    def rows(self, indices: Tensor) -> Tensor:
        """Look rows up, as an embedding does."""
        return self.floats()[0][indices]

    def multiply(self, x: Tensor, bias: Tensor) -> Tensor | None:
        """Return `x Wᵀ + bias` for contiguous float32 tensors on the CPU, or nothing if no kernel can."""
        return None

    def apply_to(self, x: Tensor, ending: Ending) -> Tensor | None:
        """The same, with any ending. A layout whose kernel can do that on the way overrides this."""
        y = self.multiply(x, zeros(self.header.shape[1]) if ending.bias is None else ending.bias)
        return y if y is None or (ending.activation is None and ending.skip is None) else ending.after_bias(y, y)

    def _launch(self, kernel: jit, arguments: Callable[[], dict[str, Any]], **constants: Any) -> Launch:
        """Return the kernel with the arguments that never change."""
        key = kernel, *constants.values()
        launch: Launch = self._kept.get(key) or self.kept(key, lambda: Launch(kernel, **arguments() | constants))
        return launch

    def kept(self, key: Any, make: Callable[[], Any]) -> Any:
        """Return something that is made from the buffers, and made again only once they have moved."""
        return self._kept[key] if key in self._kept else self._kept.setdefault(key, make())

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name != "training":  # which `eval` sets, as sentence-transformers does before each `encode`
            vars(self)["_kept"] = {}  # a new one, by which a recording knows of the change

    def warm_up(self, kind: type[Layer]) -> None:
        """Launch each version of each kernel that a layer of this kind can need."""
        _, rows, columns = self.header.shape
        bias = torch.zeros(rows, dtype=torch.float32, device="cpu")
        for tokens in self._TOKENS if self.header.shape[0] == 1 and kind is not EmbeddingTable else ():
            self.multiply(bias.new_zeros(tokens, columns), bias)

    def packed_bytes(self) -> Tensor:
        matrix = self.matrix().map(lambda tensor: tensor.cpu())
        if matrix.grid and self.header.sparsity:  # a layout need not tell a pruned weight from a code of zero
            runs = (matrix.weight != 0).unflatten(2, (-1, self.header.block_size)).any(3)
            matrix = replace(matrix, mask=runs.repeat_interleave(self.header.block_size, 2))
        return pack(matrix, self.header)

    def extra_repr(self) -> str:
        size = sum(buffer.nbytes for buffer in self.buffers())
        return f"bits={self.header.bits}, sparsity={self.header.sparsity:.2f}, bytes={size}"

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Follow a move to another device or to shared memory. Anything else leaves it and its recordings alone."""
        for name, buffer in self._buffers.items():
            address = buffer.data_ptr()
            probe = fn(torch.zeros(1, dtype=torch.float32, device=buffer.device))
            moved = torch.zeros_like(buffer, device=probe.device) if buffer.is_meta else buffer.to(probe.device)
            self._buffers[name] = moved.share_memory_() if probe.is_cpu and probe.is_shared() else moved
            if moved is not buffer or moved.data_ptr() != address:
                self._kept = {}
        return self

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = object.__new__(type(self))
        memo.update({id(buffer): buffer for buffer in self._buffers.values()} | {id(self._kept): {}})
        vars(twin).update(copy.deepcopy(vars(self), memo))
        return twin

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the packed format, which has a version and suits any processor, and not the layout."""
        file = self.packed_bytes().to(next(self.buffers()).device)
        # A new process would get a tensor as shared memory, and this one is gone before that process starts.
        return {"file": file.numpy() if get_spawning_popen() and file.is_cpu else file}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "file" in state:
            file = torch.as_tensor(state["file"])
            header, device = read_header(file), file.device
            matrix = unpack(file, header.shape)
        else:  # a layout as it was pickled at format version 2, which `matrix` still reads
            super().__setstate__(state)
            header, device, matrix = self.header, next(self.buffers()).device, self.matrix().map(Tensor.cpu)
        vars(self).clear()
        type(self).__init__(self, matrix, header)
        self.to(device).eval()


@cache
def zeros(count: int) -> Tensor:
    return torch.zeros(count, dtype=torch.float32, device="cpu")


def as_words(floats: Tensor) -> Tensor:
    return floats.float().contiguous().view(torch.int32)


def is_in_memory(x: Tensor) -> bool:
    """Return whether a kernel could read these values. Those of a subclass, or under `vmap`, lie elsewhere."""
    is_plain = type(x) is Tensor and x.is_cpu and not x.is_nested and x.layout == torch.strided
    return is_plain and not torch._C._functorch.is_functorch_wrapped_tensor(x)


def is_plain_floats(x: Any) -> bool:
    """Return whether a kernel could take this as tokens, just as it is."""
    return is_in_memory(x) and x.dtype is torch.float32 and x.is_contiguous() and x.ndim > 0 and x.numel() > 0


def memory_of(x: Tensor) -> int:
    """Return an address that a tensor shares with all its views."""
    return x.untyped_storage().data_ptr()


def without_memory(kind: type[Subclass], shape: Any, like: Tensor, strides: Any = None) -> Subclass:
    """Return a tensor whose subclass makes its values. Whoever asks for its address gets an error, and not a crash."""
    tensor = Tensor._make_wrapper_subclass(kind, shape, strides, dtype=like.dtype, device=like.device)
    torch._C._set_throw_on_mutable_data_ptr(tensor)
    return tensor
