"""Who is at risk when. Strata, delayed entry and weights are handled here, for every estimator.

``sample``          the arrays that describe the rows; start here
``timegrid``        the distinct times of each stratum
``sums``            sums over risk sets, and over the times at which a row is at risk
``counts``          the numbers at risk, of events and of censorings
``censoring``       the censoring distribution, for inverse-probability weights
``histories``       each subject's rows, in order of time
``continuation``    whether rows belong to one subject, where no ``id`` says so
``sample_summary``  a summary of the rows that adds up over partitions
``fingerprint``     whether two fits used the same rows
"""
