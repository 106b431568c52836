"""Methods defined by their path or by a constraint (ESL 3.4.4, 3.8)."""
