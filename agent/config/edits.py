"""Whether the keys that a person writes in a model file have changed since it was calibrated."""

import functools
import hashlib
import json
from typing import Any

from agent.config.codec import encode
from agent.diagnosis.model import SectionModel
from agent.methods.table import METHODS


def hashes_of(model: SectionModel, method: str) -> dict[str, str]:
    """By key, of all that the method's design is made from."""
    written = {key: getattr(model, key) for key in ("plant", "equations", "faults", "tuning")}
    written |= {each.key: each.of(model) for each in METHODS[method].settings}
    return {key: _hash(value) for key, value in written.items()}


def edited_keys(model: SectionModel, method: str) -> list[str]:
    """None, for a file that does not say what its design was made from."""
    if not (before := model.made_from.get(method)):
        return []
    return [key for key, now in hashes_of(model, method).items() if before.get(key, now) != now]


def _hash(value: object) -> str:
    return _hash_of_text(json.dumps(encode(value)))


@functools.lru_cache(maxsize=64)  # a site's models mostly have the same few
def _hash_of_text(text: str) -> str:
    def meant(keys: dict[str, Any]) -> dict[str, Any]:
        return {key: each for key, each in keys.items() if key not in ("description", "descriptions")}

    plain = json.loads(text, parse_int=float, object_hook=meant)
    return hashlib.sha256(json.dumps(plain, sort_keys=True).encode()).hexdigest()[:12]
