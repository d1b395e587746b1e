"""The forms' coefficients on the fine cells."""
