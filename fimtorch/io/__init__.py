"""Files in and out. Everything that comes from outside is checked here."""
