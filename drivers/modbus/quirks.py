"""What one unit has shown that it will not do, and the plainer requests that get round it.

A device may refuse by an exception, by silence or by hanging up. The last two also mean that it is down, so they
count against a request only once the device has answered another straight afterwards.
"""

import itertools
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from drivers.modbus.blocks import Block, Span
from drivers.modbus.settings import Table
from drivers.modbus.unit_link import Misanswered, Unanswered
from drivers.workarounds import WorkaroundTimer

READ_STRIKES, WRITE_STRIKES = 2, 3  # unanswered requests in a row, after which one address is left alone
_MOST_PROBES = 3  # if more are needed, the device was down and the request is not to blame
_READ_IGNORED = "the device does not answer a read of this address, though it answers others"
_WRITE_IGNORED = "the device does not answer a write to this address, though it answers other requests"


@dataclass
class _Refused:
    divisible: bool
    silently: str = ""  # why it is left alone, if it got no usable reply
    timer: WorkaroundTimer = field(default_factory=WorkaroundTimer)


class ReadQuirks:
    """A refused request is halved, until what the device objects to is a length or one value."""

    def __init__(self) -> None:
        self._refused: dict[Span, _Refused] = {}
        self._unanswered: Block | None = None
        self._why_unanswered = ""
        self._strikes: Counter[Span] = Counter()
        self._probes = 0

    def requests(self, blocks: Sequence[Block]) -> Sequence[Block]:
        if not self._refused:
            return blocks
        self._refused = {span: each for span, each in self._refused.items() if not each.timer.stale}
        return [part for block in blocks for part in self._cut(block)]

    def left_alone(self, block: Block) -> str:
        """Why to skip a block that the device ignores, if it does: asking would cost every other tag a timeout."""
        refused = self._refused.get(block.span)
        return refused.silently if refused and refused.timer.holds else ""

    def probe(self, blocks: Sequence[Block]) -> Block | None:
        """After an unanswered read, a read of one other value, to see if the device is up. Successive calls rotate."""
        if self._unanswered is None:
            return None
        first_two_and_last = (*blocks[:2], *blocks[2:][-1:])
        ends = [block.end_piece(last) for block in first_two_and_last for last in (False, True)]
        others = [end for end in ends if end.span != self._unanswered.span and not self.left_alone(end)]
        self._probes += 1
        return others[(self._probes - 1) % len(others)] if others else None

    def note_probe_answered(self) -> None:
        block, self._unanswered = self._unanswered, None
        if block and self._probes <= _MOST_PROBES:
            self._strikes[block.span] += 1
            if block.halves or self._strikes[block.span] >= READ_STRIKES:
                self.note_refused(block, silently=self._why_unanswered)
        self._probes = 0

    def note_unanswered(self, block: Block, error: Unanswered) -> None:
        self._unanswered, self._probes = block, 0
        self._why_unanswered = str(error) if isinstance(error, Misanswered) else _READ_IGNORED

    def note_refused(self, block: Block, *, silently: str = "") -> None:
        """Refusals of larger spans that contain this block are dropped, since this one explains them."""
        own = self._refused.get(block.span) or _Refused(bool(block.halves))
        own.silently = silently
        own.timer.start()
        self._refused = {span: each for span, each in self._refused.items() if not span.holds(block.span)}
        self._refused[block.span] = own

    def note_answered(self, block: Block) -> None:
        self._unanswered = None
        if self._refused or self._strikes:
            self._refused.pop(block.span, None)
            del self._strikes[block.span]

    def _cut(self, block: Block) -> Iterator[Block]:
        if block.halves and any(self._rules_out(block, span, each) for span, each in self._refused.items()):
            yield from itertools.chain.from_iterable(map(self._cut, block.halves))
        else:
            yield block

    def _rules_out(self, block: Block, span: Span, refused: _Refused) -> bool:
        if span == block.span:
            return refused.timer.holds
        too_long = refused.divisible and span.table == block.table and block.count >= span.size
        return block.span.holds(span) or (too_long and bool(refused.silently))


class WriteQuirks:
    """One coil or register can be written by either of two functions, and a device may know only one."""

    def __init__(self) -> None:
        self.refuses_joined = WorkaroundTimer()
        self.as_many: dict[Table, bool] = defaultdict(bool)  # by function 15 or 16
        self.proven: set[Table] = set()
        self._strikes: Counter[object] = Counter()
        self._ignored: dict[object, _Refused] = {}

    def left_alone(self, address: object) -> str:
        """Why, or nothing."""
        ignored = self._ignored.get(address)
        return ignored.silently if ignored and ignored.timer.holds else ""

    def note_unanswered(self, address: object, table: Table, error: Unanswered, *, device_answers: bool) -> None:
        if table not in self.proven:
            self.as_many[table] ^= True
        self.proven.discard(table)
        self._strikes[address] += device_answers
        if self._strikes[address] >= WRITE_STRIKES:
            ignored = self._ignored.setdefault(address, _Refused(divisible=False))
            ignored.silently = str(error) if isinstance(error, Misanswered) else _WRITE_IGNORED
            ignored.timer.start()

    def note_answered(self, address: object) -> None:
        if self._strikes:
            del self._strikes[address]
            self._ignored.pop(address, None)
