"""Seeded random models, and lavaan's stored answers for them."""
