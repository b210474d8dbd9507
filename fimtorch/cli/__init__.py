"""The two commands. Nothing else imports Hydra or prints."""
