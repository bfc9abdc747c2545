"""What the peers that run graphs share: a float export with a cache, and greedy loops around it."""

import numpy as np
import torch

from optimum_obc.onnx import export
from optimum_obc.runtimes.graphs import GraphModel

WHISPER_PARTS = "encoder_model", "decoder_model", "decoder_with_past_model"


def float_graphs(task, folder):
    """Return the graphs of a model that generates. They have fused attention, and no cache is copied in between."""
    folder.mkdir(parents=True)
    export.write(task.dense, (), folder, is_checked=False, with_parts=True)
    return [folder / f"{name}.onnx" for name in graph_names(task)]


def graph_names(task):
    return WHISPER_PARTS if task.dense.config.is_encoder_decoder else ["model"]


def opened(task, sessions):
    if task.dense.config.is_encoder_decoder:
        return Transcriber(*sessions, task)
    return (Decoder if task.dense.can_generate() else GraphModel)(*sessions, task.dense.config)


def step(session, feed):
    """Return the last logits, and put the new cache into the feed."""
    logits, *cache = session.run({name: feed[name] for name in session.inputs})
    feed.update(zip((name.replace("present", "past_key_values") for name in session.outputs[1:]), cache, strict=True))
    return logits[0, -1]


class Decoder(GraphModel):
    def generate(self, input_ids, max_new_tokens, **_):
        feed, tokens = {name: x.numpy() for name, x in self._for_text(input_ids).items()}, input_ids[0].tolist()
        feed["input_ids"] = input_ids.numpy()
        for _ in range(max_new_tokens):
            tokens.append(step(self.session, feed).argmax())
            feed |= {"input_ids": np.array([tokens[-1:]]), "attention_mask": np.ones((1, len(tokens)), np.int64)}
        return torch.tensor([tokens])


def whisper_prompt(task):
    return task.processor.tokenizer.convert_tokens_to_ids(
        ["<|startoftranscript|>", "<|en|>", "<|transcribe|>", "<|notimestamps|>"]
    )


class Transcriber:
    def __init__(self, encoder, first, later, task):
        self.encoder, self.first, self.later = encoder, first, later
        self.prompt, self.rules = whisper_prompt(task), task.dense.generation_config

    def generate(self, input_features, max_new_tokens, **_):
        (states,), tokens = self.encoder.run({"input_features": input_features.numpy()}), list(self.prompt)
        feed = {"input_ids": np.array([tokens]), "encoder_hidden_states": states}
        for count in range(max_new_tokens):
            logits = step(self.later if count else self.first, feed)
            logits[self.rules.suppress_tokens + ([] if count else self.rules.begin_suppress_tokens)] = -np.inf
            tokens.append(logits.argmax())
            feed["input_ids"] = np.array([tokens[-1:]])
            if tokens[-1] == self.rules.eos_token_id:
                break
        return {"sequences": torch.tensor([tokens])}
