"""The export to PRISM's language. One file loads in both PRISM and Storm."""
