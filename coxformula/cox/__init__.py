"""The Cox proportional-hazards model.

Start with ``likelihood``, which follows the manual's equations line by line.
"""
