"""Saving, loading and uploading compressed models."""
