"""Step 3: rows as samples, which are model inputs. Raw rows go through the model's processor."""

import copy
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from ..batches.batch import Batch, Sample, tensors_in
from ..batches.signature import Signature, length_limit
from ..errors import OBCError, first_line, warn
from .chats import rendered, text_in, turns_of
from .columns import Reading
from .contents import is_conversation
from .media import load_image, load_sound
from .positional import named_inputs
from .rows import RawRow, Row, TensorRows

QUESTION_LENGTH, TEXT_LENGTH = 384, 512  # tokens: the usual window for SQuAD, and BERT's limit
CHARACTERS_PER_TOKEN = 64  # far more than any text needs, so cutting there loses no token that would be kept
_TOOLS = {
    "tokenizer": "a tokenizer",
    "image_processor": "an image processor",
    "feature_extractor": "a feature extractor",
}


class SampleEncoder:
    def __init__(
        self, model: nn.Module, processor: Any, reading: Reading, max_length: int | None, folder: Path
    ) -> None:
        """`folder` is where relative paths start."""
        self._signature, self._reading, self._folder = Signature(model), reading, folder
        self._processor = private_copy(processor)
        usual = QUESTION_LENGTH if self._signature.answers_questions else TEXT_LENGTH
        self._length = min(max_length or usual, length_limit(model, getattr(processor, "tokenizer", processor)))
        self._has_warned = False

    def encode(self, row: Row) -> Batch | None:
        """Return a `Sample`, or a `Batch` for tensors that came batched, or nothing for a blank row."""
        if isinstance(row, RawRow):
            values = self._reading.values(row)
            is_blank = not values.keys() - {"target"} or self._reading.columns.keys() & {"image", "audio"} - set(values)
            return None if is_blank else Sample((), self._processed(values), 1)
        inputs = row.inputs if isinstance(row.inputs, dict) else named_inputs(row.inputs, self._signature)
        args, kwargs = ((), inputs) if isinstance(inputs, dict) else (inputs, {})
        if not isinstance(row, TensorRows):
            return Sample(args, kwargs, 1)
        leading = [kwargs[key] for key in ("input_ids", "attention_mask") if key in kwargs]
        return Batch(args, kwargs, next((len(x) for x in tensors_in((leading, args, kwargs)) if x.ndim), 1))

    def texts(self, row: RawRow) -> list[str]:
        """Return the row's texts whole, with the chat template applied to a conversation."""
        with self._using("tokenizer", "Raw text needs") as tokenizer:
            return [self._as_text(value, tokenizer, is_whole=True) for value in self._reading.values(row).values()]

    def _processed(self, values: dict[str, Any]) -> dict[str, Any]:
        texts = [values[part] for part in ("text", "pair") if part in values]
        inputs: dict[str, Any] = {}
        if "image" in values and texts:
            inputs |= self._image_with_text(values["image"], texts[0])
        elif "image" in values:
            with self._using("image_processor", "Raw images need") as tool:
                inputs |= tool(images=self._image(values["image"]), return_tensors="pt")
        elif texts:
            inputs |= self._tokens(texts)
        if "audio" in values:
            with self._using("feature_extractor", "Sounds need") as tool:
                wave = load_sound(values["audio"], tool.sampling_rate, self._folder)
                inputs |= tool(wave, sampling_rate=tool.sampling_rate, return_tensors="pt")
        if "target" in values:
            inputs["labels"] = self._target(values["target"])
        return inputs

    def _tokens(self, values: list[Any]) -> dict[str, Tensor]:
        with self._using("tokenizer", "Raw text needs") as tokenizer:
            texts = [self._cut(self._as_text(value, tokenizer), tokenizer) for value in values]
            start = getattr(tokenizer, "bos_token", None)
            is_templated = is_conversation(values[0]) and bool(getattr(tokenizer, "chat_template", None))
            options = {"add_special_tokens": False} if is_templated or (start and texts[0].startswith(start)) else {}
            return dict(tokenizer(*texts, truncation=True, max_length=self._length, return_tensors="pt", **options))

    def _target(self, value: Any) -> Tensor:
        with self._using("tokenizer", "A target text needs") as tokenizer:
            text = self._cut(self._as_text(value, tokenizer), tokenizer)
            ids: Tensor = tokenizer(text_target=text, truncation=True, max_length=self._length, return_tensors="pt")[
                "input_ids"
            ]
        return ids

    def _image(self, value: Any) -> Any:
        is_grey = getattr(self._signature.config, "num_channels", 3) == 1
        return load_image(value[0] if isinstance(value, list) else value, "L" if is_grey else "RGB", self._folder)

    def _image_with_text(self, image: Any, value: Any) -> dict[str, Any]:
        """A vision-language model needs a marker where the image goes, and its text must not be cut there."""
        processor = self._processor
        if not hasattr(processor, "tokenizer") or not hasattr(processor, "image_processor"):
            raise OBCError("An image with text needs a processor that has a tokenizer and an image processor.")
        marker = str(getattr(processor, "image_token", None) or "")
        if isinstance(value, list) and not is_conversation(value) and " " in value[0]:
            value = value[0]  # the first of several captions
        with self._using("tokenizer", "Raw text needs") as tokenizer:
            if marker and getattr(processor, "chat_template", None):
                text = processor.apply_chat_template(_with_image_part(value, marker), tokenize=False)
            else:
                text = self._cut(self._as_text(value, tokenizer), tokenizer)
            options: dict[str, Any] = {} if marker else {"truncation": True, "max_length": self._length}
            if tokenizer.bos_token and text.startswith(tokenizer.bos_token):
                options["add_special_tokens"] = False
            if "attention_mask" not in tokenizer.model_input_names:  # SigLIP is trained on padding that it reads
                options["padding"] = "max_length"
            text = text if marker in text else f"{marker} {text}"
            return dict(processor(images=self._image(image), text=text, return_tensors="pt", **options))

    def _as_text(self, value: Any, tokenizer: Any, is_whole: bool = False) -> str:
        if not is_conversation(value):
            return " ".join(map(str, value)) if isinstance(value, list | tuple) else str(value)
        if not (getattr(tokenizer, "chat_template", None) or self._has_warned):
            warn("The tokenizer has no chat template, so each conversation's turns are joined by line breaks.")
            self._has_warned = True
        return rendered(value, tokenizer, None if is_whole else 2 * self._length)  # about half of the tokens

    def _cut(self, text: str, tokenizer: Any) -> str:
        """Tokenizers truncate only after they have read all of a text, which a huge one does not survive."""
        most = CHARACTERS_PER_TOKEN * self._length
        text = text[-most:] if getattr(tokenizer, "truncation_side", "right") == "left" else text[:most]
        if half := re.search("[\ud800-\udfff]", text):
            raise OBCError(
                f"The text {text[:60]!a} holds {half[0]!a}, a lone surrogate, which is no character. Remove it."
            )
        return text

    @contextmanager
    def _using(self, part: str, who_needs: str) -> Iterator[Any]:
        """Yield one part of the processor, and explain whatever goes wrong with it."""
        if self._processor is None:
            raise OBCError(f"{who_needs} {_TOOLS[part]}. Pass it as processor, or pass tensors.")
        tool = getattr(self._processor, part, self._processor)
        try:
            yield tool
        except OBCError:
            raise
        except Exception as error:  # tokenizers, templates and image libraries have no common base
            raise OBCError(
                f"{type(tool).__name__} cannot process this data ({first_line(error)}). "
                f"It needs {_TOOLS[part]}: check that the data suits the model."
            ) from error


def private_copy(processor: Any) -> Any:
    """A fast tokenizer remembers the truncation and padding of its last call, and saves them. So we call a copy."""
    is_fast = hasattr(getattr(processor, "tokenizer", processor), "backend_tokenizer")
    return copy.deepcopy(processor) if is_fast else processor


def has_tokenizer(processor: Any) -> bool:
    return hasattr(getattr(processor, "tokenizer", processor), "convert_tokens_to_ids")


def _with_image_part(value: Any, marker: str) -> list[dict[str, Any]]:
    """Return a conversation in the form that processors' templates take, with the image in its user's first turn."""
    turns = turns_of(value) if is_conversation(value) else [{"role": "user", "content": str(value)}]
    texts = [text_in(turn["content"]).replace(marker, "") for turn in turns]
    result = [turn | {"content": [{"type": "text", "text": text}]} for turn, text in zip(turns, texts, strict=True)]
    next((turn for turn in result if turn["role"] == "user"), result[0])["content"].insert(0, {"type": "image"})
    return result
