"""Competing risks and multi-state models, on the risk sets and the Cox likelihood.

Start with ``aalen_johansen``, then ``specification``. Competing risks have one starting state.
"""
