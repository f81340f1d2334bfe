"""Exact answers about a known model: a file for each objective, and what makes it hard to learn."""
