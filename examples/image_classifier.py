"""Make an image classifier twice as fast, and score it before and after."""

import argparse

from optimum_obc import Budget, Compressor, OBCConfig, load
from optimum_obc.evaluation import evaluate_classification

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--model", default="microsoft/resnet-50")
parser.add_argument("--train", required=True, help="a folder of images to calibrate on")
parser.add_argument("--test", required=True, help="a folder with a subfolder of images for each class")
parser.add_argument("--faster", type=float, default=2, help="the speed-up to ask for")
parser.add_argument("--output", default="fast-classifier")
args = parser.parse_args()

config = OBCConfig(budget=Budget("latency", args.faster, runtime="frozen"))
compressor = Compressor.from_pretrained(args.model, config)
print("Before:", evaluate_classification(compressor.model, compressor.processor, args.test))

print(compressor.compress(args.train).summary())
compressor.save_pretrained(args.output)
print("After:", evaluate_classification(load(args.output, frozen=True), compressor.processor, args.test))
