"""Array kernels, sorting, linear algebra and derivatives. Nothing here knows of survival.

Start with ``arrays``; ``jet`` is how a law gets its derivatives.
"""
