"""The Python inside a worker. The same code runs on Pyodide and on native CPython 3.11 or later."""
