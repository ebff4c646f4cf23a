"""Time and memory beside the peers. Run ``tox -e bench``; docs/performance.md has the results."""
