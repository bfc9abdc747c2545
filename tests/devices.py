"""An emulator of GPUs, for machines without one. It checks where tensors are and counts their bytes.

All arithmetic runs on the CPU, so it says nothing of speed or rounding. Each piece of memory is tagged with a
device, results inherit the tag of their operands, and torch's rules are enforced: one device to an operation,
no NumPy on a GPU, and no float64 on MPS.
"""

import weakref
from collections import Counter
from contextlib import ExitStack, contextmanager
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

HOST = torch.device("cpu")
WAITING = {"item", "tolist", "nonzero", "__bool__", "__float__", "__int__", "__index__"}
ACROSS_DEVICES = {"copy_", "__set__", "_has_compatible_shallow_copy_type", "view_as", "expand_as", "reshape_as", "grad"}


def indexed(device):
    device = torch.device("cuda", device) if isinstance(device, int) else torch.device(device)
    return device if device.type in ("cpu", "meta") else torch.device(device.type, device.index or 0)


def home(tensor):
    return torch.device("meta") if tensor.is_meta else vars(tensor.untyped_storage()).get("emulated", HOST)


def tensors(*trees):
    return [leaf for leaf in tree_leaves(trees) if isinstance(leaf, torch.Tensor)]


class Emulator(TorchFunctionMode):
    def __init__(self, capacity):
        super().__init__()
        self.capacity, self.cached, self.used, self.peak = capacity, 0, Counter(), Counter()
        self.launches, self.transfers = Counter(), 0  # operations on a GPU, and those that make the host wait for it

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), getattr(function, "__name__", "")
        if name == "__get__":
            return self._attribute(function, args[0])
        if name in ("device", "_parse_to") or isinstance(function, torch._ops.OpOverload):
            return function(*args, **kwargs)
        if name in ("to", "cpu", "cuda", "type_as"):
            return self._moved(name, args, kwargs)

        device = self._device_of_operands(name, args, kwargs)
        if device != HOST:
            self.launches[name] += 1
            self.transfers += name in WAITING
        if name in ("numpy", "__array__") and device != HOST:
            raise TypeError(f"A tensor on {device} cannot become a NumPy array.")
        if kwargs.get("device") is not None:
            device = indexed(kwargs["device"])
            kwargs["device"] = device if device.type == "meta" else HOST
        if kwargs.get("generator") is not None and device.type in ("cuda", "mps"):
            raise RuntimeError(f"A generator on the CPU cannot fill a tensor on {device}.")
        result = function(*args, **kwargs)
        if name == "grad":
            for gradient, source in zip(result, tensors(args[1]), strict=True):
                if gradient is not None:
                    self._tag(gradient, home(source))
        elif name not in ACROSS_DEVICES:
            given = [tensor.untyped_storage() for tensor in tensors(args, kwargs)]
            for tensor in tensors(result):
                if all(tensor.untyped_storage() is not storage for storage in given):
                    self._tag(tensor, device)
        return result

    def _attribute(self, getter, tensor):
        name = getattr(getter.__self__, "__name__", "")
        if name in ("is_cpu", "is_cuda", "is_mps"):
            return home(tensor).type == name.removeprefix("is_")
        return home(tensor) if name == "device" else getter(tensor)

    def _moved(self, name, args, kwargs):
        tensor, dtype = args[0], kwargs.get("dtype")
        device = indexed(name) if name in ("cpu", "cuda") else home(tensor)
        for option in (*args[1:], kwargs.get("device")):
            if isinstance(option, torch.Tensor):
                device, dtype = home(option), option.dtype
            elif isinstance(option, torch.dtype):
                dtype = option
            elif option is not None and not isinstance(option, bool):
                device = indexed(option)
        self.transfers += device == HOST != home(tensor)
        copy = kwargs.get("copy", False) or device != home(tensor)
        return self._tag(tensor.to(device if device.type == "meta" else HOST, dtype, copy=copy), device)

    def _device_of_operands(self, name, args, kwargs):
        operands = tensors(args, kwargs)
        if name in ACROSS_DEVICES:
            return home(operands[0])
        if name in ("__getitem__", "__setitem__"):  # indices, and a value for a plain slice, may be on the host
            operands = [args[0], *(x for x in tensors(args[1]) if home(x) != HOST)]
        places = {home(x) for x in operands if x.ndim or home(x) != HOST or name in ("stack", "cat")}
        if len(places) > 1:
            raise RuntimeError(f"{name} got tensors on {sorted(map(str, places))}.")
        return places.pop() if places else HOST

    def _tag(self, tensor, device):
        if device.type in ("cpu", "meta") or tensor.is_meta:
            return tensor
        if device.type == "mps" and tensor.dtype == torch.float64:
            raise TypeError("MPS has no float64.")
        storage = tensor.untyped_storage()
        if "emulated" not in vars(storage):
            storage.emulated = device
            self.used[device] += storage.nbytes()
            self.peak[device] = max(self.peak[device], self.used[device])
            weakref.finalize(storage, self.used.subtract, {device: storage.nbytes()})
        return tensor


@contextmanager
def emulated(capacity=1 << 30):
    """Yield the emulator. Its `cached` bytes are held by torch's allocator, though no tensor uses them."""
    emulator = Emulator(capacity)

    def allocated(device=None):
        return emulator.used[indexed(device or 0)]

    answers = {
        "memory_allocated": allocated,
        "memory_reserved": lambda device=None: allocated(device) + emulator.cached,
        "mem_get_info": lambda device=None: (capacity - allocated(device) - emulator.cached, capacity),
    }
    with ExitStack() as stack:
        stack.enter_context(mock.patch.multiple(torch.cuda, **answers))
        yield stack.enter_context(emulator)
