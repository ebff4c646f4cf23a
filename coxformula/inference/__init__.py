"""From any likelihood to estimates, covariances and tests, on arrays alone.

Start with ``likelihood``, which says what a model must supply, then ``fitting``.
"""
