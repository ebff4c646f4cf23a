"""The bias of estimates, the coverage of confidence intervals and the size of tests.

Run it with ``tox -e coverage-study``, or with ``python -m coverage_study`` in ``tests``. It prints
the tables of docs/validation.md. A *cell* is one family of models under one design.

==================  ==========================================================  ===================
File                Holds                                                       To join, add to
==================  ==========================================================  ===================
``processes.py``    how event times arise, and their exact distributions
``designs.py``      how subjects are sampled, and how an estimator is told      ``DESIGNS``
``population.py``   true values, by quadrature
``checks.py``       what counts as covering or rejecting, and how often
``outputs.py``      each estimate or test, beside its true value
``families.py``     each estimator, with its process and its outputs            ``FAMILIES``
``extras.py``       studies that stand outside the grid                         ``EXTRA_STUDIES``
``cells.py``        the seeded runs
``report.py``       the Markdown
==================  ==========================================================  ===================
"""
