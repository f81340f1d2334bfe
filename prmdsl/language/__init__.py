"""From text to a checked program: parsing, names, types and diagnostics."""
