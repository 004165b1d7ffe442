"""Diagrams, tables and reports, which only read a result."""
