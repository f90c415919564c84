"""Plant records. Every command reads them through `read_record`."""

from agent.records.options import RecordOptions
from agent.records.reader import read_record
from agent.records.record import Record

__all__ = ["Record", "RecordOptions", "read_record"]
