"""From results to tables, summaries and figures."""
