"""Exact answers about a known model: gains, policies, diameters and regret bounds."""
