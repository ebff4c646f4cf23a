"""From a formula and a frame to clean arrays. The only code that knows patsy."""
