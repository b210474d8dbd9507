"""`joint` on the compiled engine."""
