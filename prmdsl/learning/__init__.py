"""Learners: counts, confidence sets, optimistic planning and episodes."""
