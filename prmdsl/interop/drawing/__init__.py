"""Pictures of a model, drawn with Matplotlib alone."""
