"""Threads, which Pyodide lacks."""
