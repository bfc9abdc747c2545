"""An ONNX graph that is called like the torch model that it came from."""

from typing import Any

import torch
from torch import Tensor, nn

from ..errors import OBCError
from ..onnx.flat import PAST, PRESENT
from ..onnx.session import Session


class GraphModel(nn.Module):
    """It returns its outputs by name, or a lone `output` as it is. A decoder starts from an empty cache."""

    def __init__(self, session: Session, config: Any = None) -> None:
        super().__init__()
        self.session, self.config = session, config
        names = ("input_ids", "pixel_values", "input_features", "input_values")
        self.main_input_name = next((name for name in names if name in session.inputs), None)

    def forward(self, *args: Tensor, **kwargs: Any) -> Any:
        inputs = dict(zip(self.session.inputs, args, strict=False)) | kwargs
        if "input_ids" in inputs:
            inputs = self._for_text(inputs["input_ids"]) | inputs
        if missing := [name for name in self.session.inputs if name not in inputs]:
            raise OBCError(f"The ONNX model needs the input {missing[0]}, which the data does not give.")
        if "token_type_ids" not in self.session.inputs and torch.as_tensor(inputs.get("token_type_ids", 0)).any():
            if getattr(self.config, "type_vocab_size", 0) > 1:
                raise OBCError(
                    "The ONNX model takes no token_type_ids, which this data needs. Export it with such data."
                )
        outputs = dict(zip(self.session.outputs, self.session(inputs), strict=True))
        return outputs.get("output", {name: x for name, x in outputs.items() if not name.startswith(f"{PRESENT}.")})

    def _for_text(self, ids: Tensor) -> dict[str, Tensor]:
        """Return the inputs that a caller may leave out."""
        caches = {name: shape for name, shape in self.session.inputs.items() if name.startswith(f"{PAST}.")}
        empty = {name: torch.zeros(len(ids), shape[1] or 0, 0, shape[3] or 0) for name, shape in caches.items()}
        return {"attention_mask": torch.ones_like(ids), "token_type_ids": torch.zeros_like(ids), **empty}
