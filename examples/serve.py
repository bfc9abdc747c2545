"""Serve a compressed embedder on a CPU. Each request is a text, and its answer is the text's embedding.

OMP_NUM_THREADS=1 gunicorn --preload --workers 2 --threads 4 "examples.serve:application('my-compressed-embedder')"
curl --data "A text to embed" localhost:8000
"""

import json
import threading

import torch
from sentence_transformers import SentenceTransformer

from optimum_obc import freeze, warm_up


def application(folder):
    """Load the model once, before the workers are forked, so that they share its memory."""
    model = warm_up(freeze(SentenceTransformer(folder, device="cpu")))  # which knows the model's own pooling
    tokenizing = threading.Lock()

    def answer(request, start_response):
        text = request["wsgi.input"].read().decode()
        with tokenizing:  # a fast tokenizer is not safe for several threads
            features = model.preprocess([text])
        with torch.inference_mode():
            embedding = model(features)["sentence_embedding"][0]
        start_response("200 OK", [("Content-Type", "application/json")])
        return [json.dumps(embedding.tolist()).encode()]

    return answer
