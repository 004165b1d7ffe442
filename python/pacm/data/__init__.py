"""Input: rows, matrices and files become views or moments."""
