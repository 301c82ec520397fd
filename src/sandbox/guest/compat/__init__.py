"""Imitations of what CPython does on a real machine. Only `patches.py` leads here."""
