"""Solving a model's layers, each on its own or one after another."""
