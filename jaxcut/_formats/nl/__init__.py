"""AMPL's .nl format: a header of ten lines, then segments of text or binary records."""
