"""Other tools' formats: PRISM, DRN, NumPy, Graphviz and reward_machines."""
