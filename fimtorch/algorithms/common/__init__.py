"""The records and loops that all algorithms share."""
