"""What only a worker on native CPython needs."""
