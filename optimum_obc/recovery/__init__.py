"""Winning accuracy back once the layers are solved."""
