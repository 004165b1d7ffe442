"""Turns a model, data and options into a fit."""
