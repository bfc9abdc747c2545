"""Quantize a language model while it loads, and compare perplexities."""

import argparse

from transformers import AutoModelForCausalLM, AutoTokenizer

from optimum_obc import OBCConfig
from optimum_obc.evaluation import evaluate_perplexity

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--model", default="HuggingFaceTB/SmolLM2-135M")
parser.add_argument("--train", default="Salesforce/wikitext:wikitext-2-raw-v1", help="a Hub id or a text file")
parser.add_argument("--test", default="Salesforce/wikitext:wikitext-2-raw-v1")
parser.add_argument("--output", default="lm-int4")
args = parser.parse_args()

tokenizer = AutoTokenizer.from_pretrained(args.model)
dense = AutoModelForCausalLM.from_pretrained(args.model)
print("dense:", evaluate_perplexity(dense, tokenizer, args.test, max_windows=8))

config = OBCConfig(bits=4, group_size=64, method="fast", dataset=args.train)
model = AutoModelForCausalLM.from_pretrained(args.model, quantization_config=config)
print("4 bits:", evaluate_perplexity(model, tokenizer, args.test, max_windows=8))
model.save_pretrained(args.output)
