"""Models that generate text."""

import gzip
import re
from functools import cached_property

import soundfile
import torch

from optimum_obc.evaluation import Squad as SquadMetric
from optimum_obc.evaluation import evaluate_perplexity

from .base import Pretrained, in_parts


class GPT2(Pretrained):
    name, metric = "openai-community/gpt2", "perplexity"
    title = "GPT-2"

    def _text(self, split):
        return gzip.decompress((self.folder / f"wikitext2/{split}.txt.gz").read_bytes()).decode()

    @cached_property
    def calibration(self):
        return [line for line in self._text("valid").splitlines() if len(line) > 200]

    @cached_property
    def test_batches(self):
        ids = torch.tensor(self.processor(self._text("test")[:50_000], verbose=False)["input_ids"])
        return [{"input_ids": window[None]} for window in ids.unfold(0, 256, 256)[:16]]

    def outputs(self, model, batch):
        return model(**batch)["logits"][0]

    def serve(self, model, batch):
        options = {"min_new_tokens": 48, "max_new_tokens": 48, "do_sample": False, "pad_token_id": 0}
        return model.generate(batch["input_ids"][:, :32], attention_mask=torch.ones(1, 32), **options)

    def score(self, model):
        return evaluate_perplexity(model, self.processor, [self._text("test")[:100_000]], max_windows=8)["perplexity"]


class Generating(Pretrained):
    """An encoder-decoder. Its closeness is taken along what the original generates."""

    generation = {"max_new_tokens": 24, "do_sample": False, "num_beams": 1}

    @cached_property
    def test_batches(self):
        return [x | {"decoder_input_ids": self.sequences(self.dense, x)[:, :-1]} for x in self.sources]

    @torch.no_grad()
    def sequences(self, model, source):
        return model.generate(**source, **self.generation, return_dict_in_generate=True)["sequences"]

    def texts(self, model):
        batches = (
            self.processor.batch_decode(self.sequences(model, x), skip_special_tokens=True) for x in self.sources
        )
        return [text for batch in batches for text in batch]

    def outputs(self, model, batch):
        has_ended = (batch["decoder_input_ids"] == self.dense.config.eos_token_id).cumsum(1) > 0
        return model(**batch)["logits"][~has_ended]

    def serve(self, model, batch):
        return self.sequences(model, {key: value for key, value in batch.items() if key != "decoder_input_ids"})


def words_of(text):
    return re.sub(r"[^\w\s']", " ", text.lower()).split()


class FlanT5(Generating):
    name, metric = "google/flan-t5-small", "F1"
    title = "flan-t5-small"

    @staticmethod
    def _prompt(row):
        return f"Answer the question from the text.\n\n{row['context']}\n\nQuestion: {row['question']}"

    @cached_property
    def calibration(self):
        return list(map(self._prompt, self.rows("squad/v1-train")))

    @cached_property
    def questions(self):
        return sorted(self.rows("squad/dev")[::34], key=lambda row: len(row["context"]))

    @cached_property
    def sources(self):
        return [self.encoded(list(map(self._prompt, part)), max_length=512) for part in in_parts(self.questions, 4)]

    def score(self, model):
        answers = [{"id": str(index), "prediction_text": text} for index, text in enumerate(self.texts(model))]
        references = [{"id": str(i), "answers": {"text": x["answers"]["text"]}} for i, x in enumerate(self.questions)]
        return SquadMetric().compute(predictions=answers, references=references)["f1"]

    def yardstick_batch(self):
        """Half of the tokens are the decoder's."""
        ids = super().yardstick_batch()[0]["input_ids"]
        return {"input_ids": ids, "decoder_input_ids": ids}, 16


class Whisper(Generating):
    name, metric = "openai/whisper-tiny", "word error rate"
    title = "whisper-tiny"
    generation = Generating.generation | {"max_new_tokens": 96, "language": "en", "task": "transcribe"}

    @cached_property
    def calibration(self):
        return self.folder / "librispeech/train"

    @cached_property
    def clips(self):
        return self.rows("librispeech/test-other")[::2]

    @cached_property
    def sources(self):
        sounds = (soundfile.read(self.folder / "librispeech/test-other" / row["file"]) for row in self.clips)
        return [dict(self.processor(wave, sampling_rate=rate, return_tensors="pt")) for wave, rate in sounds]

    def score(self, model):
        pairs = [
            (words_of(text), words_of(row["text"])) for text, row in zip(self.texts(model), self.clips, strict=True)
        ]
        return 100 * sum(edit_distance(*pair) for pair in pairs) / sum(len(expected) for _, expected in pairs)

    def yardstick_batch(self):
        """A clip is 1,500 of the encoder's tokens."""
        inputs = {"input_features": torch.zeros(1, 80, 3000), "decoder_input_ids": torch.ones(1, 36, dtype=torch.long)}
        return inputs, 32768 / 1536


def edit_distance(found, expected):
    row = list(range(len(expected) + 1))
    for done, word in enumerate(found, 1):
        previous, row = row, [done]
        for place, other in enumerate(expected):
            row.append(min(row[-1] + 1, previous[place + 1] + 1, previous[place] + (word != other)))
    return row[-1]
