"""Cross-validation, information criteria and tuning by gradient."""
