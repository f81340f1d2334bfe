"""Asks Storm about a model."""
