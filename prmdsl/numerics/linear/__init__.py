"""The linear system of one policy, `(leak + I - P) x = b`, and the ways to solve it.

For the average reward the system is *centred*: x is wanted only up to a constant, and so b
need only be met up to a constant, which is the gain.
"""
