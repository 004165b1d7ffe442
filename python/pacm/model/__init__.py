"""The model language: text becomes a parameter table."""
