"""Shrink a text classifier, push it to the Hub, and use it from there. Log in first, with `hf auth login`."""

import argparse

from transformers import pipeline

from optimum_obc import Compressor, OBCConfig, load

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("repo_id", help="such as me/distilbert-int4")
parser.add_argument("--model", default="distilbert/distilbert-base-uncased-finetuned-sst-2-english")
parser.add_argument("--dataset", default="stanfordnlp/sst2")
args = parser.parse_args()

compressor = Compressor.from_pretrained(args.model, OBCConfig(bits=4, embedding_bits=8))
print(compressor.compress(args.dataset).summary())
print("Pushed:", compressor.push_to_hub(args.repo_id, private=True))

classify = pipeline("text-classification", load(args.repo_id, frozen=True), tokenizer=compressor.processor)
print("It says:", classify("A warm and clever film."))
