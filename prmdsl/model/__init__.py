"""A compiled model, its policies, and what a learner is told about it."""
