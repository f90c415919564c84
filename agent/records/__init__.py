"""Plant records. Every command reads them through `reader.read_record`, which alone needs Polars."""

from agent.records.options import RecordOptions
from agent.records.record import Record

__all__ = ["Record", "RecordOptions"]
