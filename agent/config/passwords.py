"""Hashed passwords, as `scrypt.LOG2_N.R.P.SALT.HASH`. No character of one means anything to YAML or to a shell."""

import hashlib
import hmac
import re
import secrets
import unicodedata

LENGTHS = range(8, 201)  # characters
_COST = 14, 8, 5  # 16 MiB, with as much work as OWASP asks for
_FORM = re.compile(r"scrypt\.(1[0-6])\.([1-8])\.([1-9])\.((?:[0-9a-f]{2}){16})\.([0-9a-f]{64})")
_MOST_BYTES = 80 * 2**20

NOBODY = ".".join(map(str, ("scrypt", *_COST, "0" * 32, "0" * 64)))  # takes as long to refuse as any other


def hashed(password: str) -> str:
    salt = secrets.token_hex(16)
    return ".".join(map(str, ("scrypt", *_COST, salt, _derived(password, salt, *_COST))))


def is_hash(text: str) -> bool:
    return bool((parts := _FORM.fullmatch(text)) and int(parts[1]) < 16 * int(parts[2]))


def matches(password: str, stored: str) -> bool:
    _, *cost, salt, expected = stored.split(".")
    return hmac.compare_digest(_derived(password, salt, *map(int, cost)), expected)


def _derived(password: str, salt: str, log2_n: int, r: int, p: int) -> str:
    typed = unicodedata.normalize("NFKC", password).encode(errors="replace")  # keyboards compose accents differently
    return hashlib.scrypt(typed, salt=bytes.fromhex(salt), n=2**log2_n, r=r, p=p, maxmem=_MOST_BYTES, dklen=32).hex()
