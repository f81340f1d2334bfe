"""Solvers for a decision process that is given as a matrix. They know nothing of models."""
