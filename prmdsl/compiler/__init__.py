"""From a checked program to tables: the world, the machine and their reachable product."""
