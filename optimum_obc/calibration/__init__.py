"""Watching a model run, to learn how it uses its layers and what their inputs are like."""
