"""The note by which a command knows which shard a state folder belongs to."""

import contextlib
from pathlib import Path

from agent.config.shards import Shard

FILE_NAME = "shard"


def note_shard(state_dir: Path, shard: Shard) -> None:
    with contextlib.suppress(OSError):  # the journal reports a disk that fails
        if shard.count > 1:
            (state_dir / FILE_NAME).write_text(str(shard), encoding="ascii")
        else:
            (state_dir / FILE_NAME).unlink(missing_ok=True)


def noted_shard(state_dir: Path) -> Shard:
    with contextlib.suppress(OSError, ValueError):
        return Shard.parse((state_dir / FILE_NAME).read_text(encoding="ascii"))
    return Shard()
