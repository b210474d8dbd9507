"""`bcd` on the compiled engine."""
