"""Make a question-answering model faster, and measure its F1 and its speed before and after."""

import argparse
import time

from optimum_obc import Budget, Compressor, OBCConfig, load
from optimum_obc.evaluation import evaluate_squad

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--model", default="distilbert/distilbert-base-cased-distilled-squad")
parser.add_argument("--train", default="rajpurkar/squad", help="calibration questions: a Hub id or a file")
parser.add_argument("--dev", default="rajpurkar/squad", help="questions to score on: a Hub id or a file")
parser.add_argument("--faster", type=float, default=2, help="the speed-up to ask for")
parser.add_argument("--num-samples", type=int, help="by default, as many as the model needs")
parser.add_argument("--output", default="fast-squad")
args = parser.parse_args()


def score(title, model, tokenizer):
    start = time.perf_counter()
    scores = evaluate_squad(model, tokenizer, args.dev)
    seconds = time.perf_counter() - start
    print(f"{title}: exact match {scores['exact_match']:.2f}, F1 {scores['f1']:.2f}, in {seconds:.0f} s", flush=True)


config = OBCConfig(budget=Budget("latency", args.faster, runtime="frozen"))
compressor = Compressor.from_pretrained(args.model, config)
score("Before", compressor.model, compressor.processor)

print(compressor.compress(args.train, num_samples=args.num_samples).summary())
compressor.save_pretrained(args.output)
score("After", load(args.output, frozen=True), compressor.processor)
