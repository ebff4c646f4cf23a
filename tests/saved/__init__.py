"""Files saved by released versions. They are never written again."""
