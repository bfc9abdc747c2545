"""Compress a question-answering model to 2:4 and to 4 bits, and score each beside the dense model."""

import argparse

from transformers import AutoModelForQuestionAnswering, AutoTokenizer

from optimum_obc import Compressor, OBCConfig
from optimum_obc.evaluation import evaluate_squad

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--model", default="csarron/bert-base-uncased-squad-v1")
parser.add_argument("--train", default="rajpurkar/squad", help="calibration questions: a Hub id or a file")
parser.add_argument("--dev", default="rajpurkar/squad", help="questions to score on")
parser.add_argument("--num-samples", type=int, default=256)
args = parser.parse_args()

tokenizer = AutoTokenizer.from_pretrained(args.model)
for name, config in {"dense": None, "2:4": OBCConfig(sparsity="2:4"), "4 bits": OBCConfig(bits=4)}.items():
    model = AutoModelForQuestionAnswering.from_pretrained(args.model)
    if config:
        Compressor(model, config, processor=tokenizer).compress(args.train, num_samples=args.num_samples)
    scores = evaluate_squad(model, tokenizer, args.dev)
    print(f"{name:>6}: exact match {scores['exact_match']:.2f}, F1 {scores['f1']:.2f}", flush=True)
