"""Tables, summaries and figures of results."""
