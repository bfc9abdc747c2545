"""Scores for dense and compressed models alike. Everything here works offline."""

from .classification import evaluate_classification
from .perplexity import evaluate_perplexity
from .squad import evaluate_squad
from .squad_metric import Squad

__all__ = ["Squad", "evaluate_classification", "evaluate_perplexity", "evaluate_squad"]
