"""CTranslate2's int8. It is given texts without their padding, and an encoder's small head stays in torch."""

import copy

import ctranslate2
import numpy as np
import torch
from ctranslate2.converters import TransformersConverter
from torch import nn
from transformers.modeling_outputs import BaseModelOutput

from .graphs import whisper_prompt


def convert(task, folder):
    TransformersConverter(task.name).convert(str(folder), quantization="int8", force=True)


def opened(task, folder):
    options = {"model_path": str(folder), "compute_type": "int8", "intra_threads": torch.get_num_threads()}
    if task.dense.config.is_encoder_decoder:
        return Transcriber(ctranslate2.models.Whisper(**options), whisper_prompt(task))
    if task.dense.can_generate():
        return Decoder(ctranslate2.Generator(**options), task)
    encoder = Encoder(ctranslate2.Encoder(**options), task.dense.config)
    if task.dense.base_model is task.dense:
        return encoder
    return copy.deepcopy(task.dense, {id(task.dense.base_model): encoder})


class Encoder(nn.Module):
    def __init__(self, engine, config):
        super().__init__()
        self.engine, self.config = engine, config

    def forward(self, input_ids, attention_mask, **_):
        lengths = attention_mask.sum(1).tolist()
        texts = [ids[:length] for ids, length in zip(input_ids.tolist(), lengths, strict=True)]
        return BaseModelOutput(torch.from_numpy(np.array(self.engine.forward_batch(texts).last_hidden_state)))


class Decoder(nn.Module):
    def __init__(self, engine, task):
        super().__init__()
        self.engine, self.config, self.tokenizer = engine, task.dense.config, task.processor

    def forward(self, input_ids):
        return {"logits": torch.from_numpy(np.array(self.engine.forward_batch(input_ids.tolist())))}

    def generate(self, input_ids, max_new_tokens, **_):
        prompt = self.tokenizer.convert_ids_to_tokens(input_ids[0])
        lengths = {"min_length": max_new_tokens, "max_length": max_new_tokens}
        (result,) = self.engine.generate_batch([prompt], include_prompt_in_result=False, **lengths)
        return torch.tensor([input_ids[0].tolist() + result.sequences_ids[0]])


class Transcriber:
    def __init__(self, engine, prompt):
        self.engine, self.prompt = engine, prompt

    def generate(self, input_features, max_new_tokens, **_):
        features = ctranslate2.StorageView.from_array(input_features.numpy())
        (result,) = self.engine.generate(features, [self.prompt], beam_size=1, max_length=2 * max_new_tokens)
        return {"sequences": torch.tensor(result.sequences_ids)}
