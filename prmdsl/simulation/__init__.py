"""Runs the true model under a fixed policy."""
