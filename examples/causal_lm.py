"""Give a language model 4-bit weights while it loads, compare perplexities, and generate with it."""

import argparse

from transformers import AutoModelForCausalLM, AutoTokenizer

from optimum_obc import OBCConfig, load
from optimum_obc.evaluation import evaluate_perplexity

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--model", default="distilbert/distilgpt2")
parser.add_argument("--train", default="Salesforce/wikitext:wikitext-2-raw-v1", help="a Hub id or a text file")
parser.add_argument("--test", default="Salesforce/wikitext:wikitext-2-raw-v1")
parser.add_argument("--output", default="lm-int4")
args = parser.parse_args()

tokenizer = AutoTokenizer.from_pretrained(args.model)
original = AutoModelForCausalLM.from_pretrained(args.model)
print("Before:", evaluate_perplexity(original, tokenizer, args.test, max_windows=8))

config = OBCConfig(bits=4, group_size=128, embedding_bits=8, dataset=args.train)
AutoModelForCausalLM.from_pretrained(args.model, quantization_config=config).save_pretrained(args.output)

model = load(args.output, frozen=True)
print("After:", evaluate_perplexity(model, tokenizer, args.test, max_windows=8))
prompt = tokenizer("The river runs through", return_tensors="pt", return_token_type_ids=False)
print("It writes:", tokenizer.decode(model.generate(**prompt, max_new_tokens=20)[0]))
