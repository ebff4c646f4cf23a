"""Tools that build start-stop rows, for time-dependent covariates and recurrent events.

A *spell* is a row of the input: one subject's follow-up over the interval (start, stop]. Cutting
it at some times gives its *pieces*, which are the rows of the output. A *change* is a row of a
second table, which dates a subject's new covariate values or events.

``split`` and ``merge`` hold the two public functions, and ``pieces`` does the cutting for both.
"""

from coxformula.episodes.merge import merge_episodes
from coxformula.episodes.split import split_episodes

__all__ = ["merge_episodes", "split_episodes"]
