"""The learners. None of them can reach the true model."""
