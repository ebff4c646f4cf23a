"""What every regression model shares: fitting, tests, covariances and summaries."""
