"""What is independent, and what a weight means. Every robust standard error is computed here.

An estimator supplies each row's influence on its estimates, and a sampling design turns those
values into a covariance.

``design``          the interface, and the sum of squares that all designs share; start here
``choice``          from the user's ``cov_type`` and ``weight_type`` to what is in use
``clusters``        independent rows, subjects or clusters
``survey``          strata of primary sampling units, and replicate weights
``replicates``      the jackknife and the bootstrap
``running``         the variance of a curve at all its times, in one pass
``wild``            the wild score bootstrap
"""
