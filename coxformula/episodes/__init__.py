"""Tools that build start-stop rows."""

from coxformula.episodes.merge import merge_episodes
from coxformula.episodes.split import split_episodes

__all__ = ["merge_episodes", "split_episodes"]
