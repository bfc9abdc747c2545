"""Pretrained models, loaded by name. Each has unlabelled training data, a fixed test subset, and a score on that."""

from .encoders import Entities, Retrieval, Sentiment, Squad
from .generators import GPT2, FlanT5, Whisper
from .images import ResNet50, ViT

PRETRAINED = {
    "squad": Squad,
    "sst2": Sentiment,
    "ner": Entities,
    "minilm": Retrieval,
    "resnet50": ResNet50,
    "vit": ViT,
    "gpt2": GPT2,
    "flan-t5": FlanT5,
    "whisper": Whisper,
}
