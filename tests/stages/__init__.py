"""Tests of PACM's two stages."""
