"""The one curve type that every estimator returns."""
