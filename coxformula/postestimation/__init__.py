"""What follows a fit: predictions, contrasts, standardised curves, marginal effects and scores.

Each is a function of a ``FittedHazard``, and none knows which model made it. Start with ``hazard``.
"""
