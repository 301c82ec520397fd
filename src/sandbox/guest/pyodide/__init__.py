"""What only a worker under Pyodide needs."""
