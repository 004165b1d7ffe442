"""Structural equation modelling with a Rust core."""
