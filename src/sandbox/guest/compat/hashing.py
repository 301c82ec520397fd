"""The key derivations that CPython takes from OpenSSL, which Pyodide lacks."""

import hashlib
import hmac
import operator
import struct
from typing import Any

from ..core import values

#: OpenSSL's limit for a call that gives no `maxmem`.
DEFAULT_MAX_BYTES = 32 << 20
#: The mixing happens outside Python's heap, where `limits.memory_mb` does not count it.
MAX_BYTES = 512 << 20


def pbkdf2_hmac(hash_name: str, password: Any, salt: Any, iterations: int, dklen: int | None = None) -> bytes:
    """Password based key derivation function 2 (PKCS #5 v2.0) with HMAC as pseudorandom function."""
    password, salt = memoryview(password).tobytes(), memoryview(salt).tobytes()
    algorithm = hash_name.lower().replace("sha-", "sha").replace("-", "_")
    inner, outer = hashlib.new(algorithm), hashlib.new(algorithm)
    dklen = outer.digest_size if dklen is None else dklen
    if operator.index(iterations) < 1:
        raise ValueError("iteration value must be greater than 0.")
    if dklen < 1:
        raise ValueError("key length must be greater than 0.")
    if len(password) > inner.block_size:
        password = hashlib.new(algorithm, password).digest()
    # Both halves of the HMAC start with the same key in every round, so that is hashed only once.
    key = password.ljust(inner.block_size, b"\0")
    inner.update(key.translate(hmac.trans_36))
    outer.update(key.translate(hmac.trans_5C))
    derived = bytearray()
    while len(derived) < dklen:
        link = salt + struct.pack(">I", len(derived) // outer.digest_size + 1)
        block = 0
        for _ in range(iterations):
            first, second = inner.copy(), outer.copy()
            first.update(link)
            second.update(first.digest())
            link = second.digest()
            block ^= int.from_bytes(link)
        derived += block.to_bytes(outer.digest_size)
    return bytes(derived[:dklen])


def scrypt(password: Any, *, salt: Any, n: int, r: int, p: int, maxmem: int = 0, dklen: int = 64) -> bytes:
    """scrypt password-based key derivation function."""
    if n < 2 or n & (n - 1):
        raise ValueError("n must be a power of 2.")
    if r < 1 or p < 1 or maxmem < 0 or n.bit_length() > 16 * r:
        raise ValueError("Invalid parameter combination for n, r, p, maxmem.")
    block_bytes = 128 * r
    needed = block_bytes * (n + p + 2)
    if needed > MAX_BYTES:
        raise ValueError(f"memory limit exceeded: scrypt can use {MAX_BYTES >> 20} MB here, so lower n or r")
    if needed > (maxmem or DEFAULT_MAX_BYTES):
        raise ValueError(f"memory limit exceeded: pass maxmem={needed}")
    if not 0 < dklen <= MAX_BYTES:
        raise ValueError(f"dklen must be greater than 0 and at most {MAX_BYTES}")
    password, salt = memoryview(password).tobytes(), memoryview(salt).tobytes()
    request = struct.pack("<5I", n.bit_length() - 1, r, p, dklen, len(password)) + password + salt
    with open("/dev/scrypt", "r+b", buffering=0) as device:
        key = values.through_device(device.fileno(), request)
    if len(key) != dklen:
        raise ValueError("Invalid parameter combination for n, r, p, maxmem.")
    return key


def install() -> None:
    vars(hashlib).update(pbkdf2_hmac=pbkdf2_hmac, scrypt=scrypt)
