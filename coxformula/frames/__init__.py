"""The user's data as a few exact kinds of column. Only this package knows of dtypes.

Start with ``column``; ``dtypes`` is the door through which every column comes.
"""
