"""Numerical tools that know nothing of survival analysis.

``arrays``      weighted sums and products over many rows; start here
``segments``    running totals that restart at each stratum
``ranking``     sorting and ranking
``pair_counts`` the ordered pairs of a concordance
``threads``     a pool of threads for long passes over the rows
``linalg``      small symmetric systems, and the search for collinear columns
``conjugate``   conjugate gradients, for large systems
``recurrence``  products of many small transition matrices
``low_rank``    a low-rank form of exp(z'c(t)), for time-varying coefficients
``jet``         automatic differentiation, which gives a distribution its score and Hessian
"""
