"""Other losses, as a sequence of penalised least-squares problems."""
