"""Limits that keep a runaway model from taking the machine down. docs/language.md lists them."""

FILE_BYTES = 4 * 2**20
INCLUDED_FILES = 100
NESTING = 200
EXPRESSION_SIZE = 200_000
LARGEST_CONSTANT = 1e300
# Rules are evaluated in 64-bit floats, which hold every integer below this.
EXACT_INTEGERS = 2**53
# The parts of expressions that `for` and the arguments of a `let` may spell out, in a whole model.
EXPANSION = 1_000_000
ARRAY_ELEMENTS = 1_000
ACTIONS = 100_000
OUTCOMES = 1_000_000
BRANCHING = 10_000_000
TASK_PARTS = 200
TASK_STATES = 10_000
TASK_EDGES = 100_000
TASK_WORK = 1_000_000
MAP_CELLS = 4_000_000
DIAGNOSTICS = 50
STATES = 2_000_000
TRANSITIONS_PER_STATE = 20
VARIABLES_PER_STATE = 100
