"""NumPy's 64-bit default integer, and its errors of linear algebra."""
