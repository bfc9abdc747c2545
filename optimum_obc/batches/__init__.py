"""Calls of a model: what it takes, and how samples are batched, padded and held out. It reads no raw data."""
