"""The only package that uses Dask. It runs a model's sums over the rows, partition by partition.

Start with ``entry``, which imports Dask only when it is given a Dask frame, and then ``frame``.
"""
