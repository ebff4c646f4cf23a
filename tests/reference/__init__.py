"""Real data sets, and R's stored answers for them."""
