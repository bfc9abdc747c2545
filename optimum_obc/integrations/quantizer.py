"""The transformers quantizer, so that `from_pretrained` compresses a model, or reloads a packed one."""

from functools import partial
from pathlib import Path
from typing import Any

import torch
import transformers
from torch import nn
from transformers.quantizers import HfQuantizer
from transformers.quantizers.auto import register_quantization_config, register_quantizer

from ..batches.own_text import can_write
from ..checkpoint import manifest
from ..checkpoint.companions import read_companions
from ..checkpoint.history import History
from ..checkpoint.loading import check_layers, check_weights, read_folder
from ..checkpoint.model_methods import mark_compressed
from ..checkpoint.processors import load_processor
from ..checkpoint.renamed import shapes_for
from ..config import OBCConfig
from ..errors import OBCError, listed, naming
from ..frozen.freezing import loading_frozen, will_freeze
from ..layers.edits import EditLog
from ..layers.kinds import Layer, keys_of
from ..layers.state import connect, install, install_bytes
from ..storage.packed import read_header
from ..structure.shapes import apply_shapes

register_quantization_config("obc")(OBCConfig)


@register_quantizer("obc")
class OBCQuantizer(HfQuantizer):
    """Once the model is loaded it has ordinary float weights, so this steps aside."""

    requires_calibration = False
    quantization_config: OBCConfig

    def param_needs_quantization(self, model: Any, param_name: str, **kwargs: Any) -> bool:
        """Turn off transformers' check of shapes for a packed checkpoint. `_unpack` makes it instead."""
        return bool(self.pre_quantized)

    def _process_model_before_weight_loading(self, model: Any, **kwargs: Any) -> None:
        files = kwargs.get("checkpoint_files") or []
        self._folder = Path(files[0]).parent if files else None
        if not self.pre_quantized:
            if self.quantization_config.dataset is None and not can_write(model):
                raise OBCError(
                    "Compressing inside from_pretrained needs calibration data: OBCConfig(..., dataset=[...]). "
                    "Or load the model plainly, and use Compressor."
                )
            return
        if isinstance(device_map := kwargs.get("device_map"), dict) and "disk" in device_map.values():
            raise OBCError('A packed checkpoint cannot be offloaded to disk as it loads. Save it with format="dense".')
        # From the Hub, transformers fetches no manifest. The weights do not need it.
        self._manifest = read_folder(self._folder) if self._folder and (self._folder / manifest.NAME).exists() else None
        if self._folder and self._manifest:
            check_weights(self._folder, self._manifest)
        if self.quantization_config.stored_shapes is not None:
            apply_shapes(model, shapes_for(model, self.quantization_config.stored_shapes), EditLog())
        self._is_same_class = type(model).__name__ in (model.config.architectures or ())
        expected = {key: (tensor.shape, tensor.dtype) for key, tensor in model.state_dict().items()}
        # This is the first thing that transformers calls once the tensors are read.
        model.mark_tied_weights_as_initialized = partial(self._unpack, model, keys_of(model), expected)

    def _unpack(
        self, model: Any, keys: dict[Layer, str], expected: dict[str, tuple[torch.Size, torch.dtype]], info: Any
    ) -> None:
        del model.mark_tied_weights_as_initialized
        edits = EditLog()
        for layer, key in keys.items():
            if layer.parameter.dtype == torch.uint8:
                packed = layer.parameter.detach()
                shape, dtype = expected[key]
                blank = nn.Parameter(torch.empty((), dtype=dtype, device=packed.device).expand(shape))
                blank._is_hf_initialized = True  # type: ignore[attr-defined]
                setattr(layer.module, layer.attribute, blank)
                with naming(key + _versions_if_different(model.config)):
                    stays_packed = loading_frozen.get() and will_freeze(layer, read_header(packed))
                    (install_bytes if stays_packed else install)(layer, packed.to("cpu", copy=True), edits)

        state, tied = model.state_dict(), model.all_tied_weights_keys
        wrong = [
            key
            for key, x in state.items()
            if (x.shape, x.is_floating_point()) != (expected[key][0], expected[key][1].is_floating_point)
        ]
        missing = set(info.missing_keys) - set(model._keys_to_ignore_on_save or ())
        missing -= {key for pair in tied.items() if not set(pair) <= missing for key in pair}
        if not self._is_same_class:  # a new head or pooler may be missing, as with any checkpoint
            missing = set()
        if wrong or missing:
            problem = (
                f"has the wrong shape or type for {listed(wrong)}" if wrong else f"lacks {listed(sorted(missing))}"
            )
            raise OBCError(f"The checkpoint {problem}. Download or save it again.")
        if self._manifest and self._is_same_class and self._manifest["format"] == "packed":
            check_layers(model, self._manifest)
        model.mark_tied_weights_as_initialized(info)

    def _process_model_after_weight_loading(self, model: Any, **kwargs: Any) -> Any:
        config = self.quantization_config
        del model.config.quantization_config
        for module in model.modules():
            for name in ("hf_quantizer", "is_quantized", "quantization_method"):
                vars(module).pop(name, None)
        if self.pre_quantized:
            history = manifest.history_in(self._manifest) if self._manifest else History(config.to_dict())
            connect(model, EditLog())
            mark_compressed(model, history, read_companions(self._folder), EditLog())
        else:
            from ..compressor import Compressor

            sources = [source for source in (self._folder, model.name_or_path) if source]
            processor = next(
                (found for source in sources if (found := load_processor(source, model)) is not None), None
            )
            Compressor(model, config, processor=processor).compress()
        return model

    def is_serializable(self, *args: Any, **kwargs: Any) -> bool:
        return True

    @property
    def is_trainable(self) -> bool:
        return False


def _versions_if_different(config: Any) -> str:
    """An older transformers may ignore a size in the config, and build a layer that the packed tensor does not fit."""
    saved, installed = config.transformers_version, transformers.__version__
    return "" if saved in (None, installed) else f" (saved with transformers {saved}, and you have {installed})"
