"""Give an image classifier a third of its FLOPs, and score it before and after."""

import argparse

from optimum_obc import Budget, Compressor, OBCConfig
from optimum_obc.evaluation import evaluate_classification

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--model", default="microsoft/resnet-18")
parser.add_argument("--train", required=True, help="a folder of images to calibrate on")
parser.add_argument("--test", required=True, help="a folder with a subfolder of images for each class")
parser.add_argument("--output", default="classifier-3x")
args = parser.parse_args()

compressor = Compressor.from_pretrained(args.model, OBCConfig(budget=Budget("flops", 3)))
print("dense:", evaluate_classification(compressor.model, compressor.processor, args.test))
print(compressor.compress(args.train, augment=1))
scores = evaluate_classification(compressor.model, compressor.processor, args.test)
print("compressed:", scores)
compressor.save_pretrained(args.output, scores=scores)
