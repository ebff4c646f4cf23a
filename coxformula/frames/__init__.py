"""The user's data as a few exact kinds of column. Only this package knows of dtypes.

Start with ``column``, which defines the kinds, and ``dtypes``, which reads any storage as one of
them. ``table`` holds the columns of a frame, and ``roles`` checks that a column can serve as a
time, an event or a covariate.
"""
