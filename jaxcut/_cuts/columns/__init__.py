"""The LP's columns, and the structure that families look for in them."""
