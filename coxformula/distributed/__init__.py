"""All that knows Dask. It runs, partition by partition, the sums that a model hands it.

Start with ``entry``, which imports Dask only when it is given a Dask frame.
"""
