"""Parametric duration models: accelerated failure time, and proportional hazards.

Start with ``likelihood``, and then one of the ``distributions``.
"""
