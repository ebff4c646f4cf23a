"""Fine and Gray's model for the cumulative incidence of one cause.

It is a Cox model on other risk sets. Start with ``likelihood``.
"""
