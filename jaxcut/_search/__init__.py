"""`bound`, `solve`, `strengthen` and `export`: what drives the separator and an LP solver."""
