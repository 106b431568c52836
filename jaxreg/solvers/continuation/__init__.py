"""Follows a wide elastic net or group lasso through its residual, with one factor for each λ."""
