"""Machines, policies and regret curves, drawn with Matplotlib alone."""
