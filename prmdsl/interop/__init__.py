"""Other tools' formats: PRISM, Storm, NumPy, Graphviz, reward_machines and pictures."""
