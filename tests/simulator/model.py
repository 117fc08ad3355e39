"""What each 512-byte sector of the array may hold. It knows nothing of the engine."""

SECTOR = 512
ZEROS = bytes(SECTOR)
RACED = b"a write overlapped this read"


class Model:
    """At most one write is in flight for a sector; reads may overlap anything."""

    def __init__(self, size_bytes):
        count = size_bytes // SECTOR
        self.now = [{ZEROS} for _ in range(count)]
        self.after_crash = [[ZEROS] for _ in range(count)]
        """The flushed contents, then each later write."""
        self.being_written = set()
        self.trimmed = set()
        """These may turn to zeros at any time, when a later trim completes their zone."""
        self.unflushed = {}
        self.reads = {}
        self.answered = self.refused = 0

    def grow(self, size_bytes):
        for _ in range(len(self.now), size_bytes // SECTOR):
            self.now.append({ZEROS})
            self.after_crash.append([ZEROS])

    def begin_write(self, sectors, contents):
        self.being_written.update(sectors)
        for sector, content in zip(sectors, contents, strict=True):
            self.now[sector].add(content)
            self.after_crash[sector].append(content)
            for allowed in self.reads.values():
                if sector in allowed:
                    allowed[sector] |= {content, RACED}

    def end_write(self, sectors, contents, certain, durable):
        """A trim or a failed write is not `certain`: it may or may not have happened."""
        self.being_written.difference_update(sectors)
        for sector, content in zip(sectors, contents, strict=True) if certain else ():
            self.now[sector] = {content}
            self.trimmed.discard(sector)
            if durable:
                self.after_crash[sector] = [content]
                self.unflushed.pop(sector, None)
            else:
                self.unflushed[sector] = content

    def begin_flush(self):
        return dict(self.unflushed)

    def end_flush(self, covered):
        for sector, content in covered.items():
            history = self.after_crash[sector]
            if content in history:
                del history[: history.index(content)]

    def begin_read(self, sectors):
        ticket = object()
        self.reads[ticket] = allowed = {sector: set(self.now[sector]) for sector in sectors}
        for sector in self.being_written.intersection(sectors):
            allowed[sector].add(RACED)
        return ticket

    def end_read(self, ticket, data, settles):
        """If it `settles`, later reads must agree with this one, whichever shards they come from."""
        self.answered += bool(data)
        self.refused += not data
        for index, (sector, allowed) in enumerate(self.reads.pop(ticket).items() if data else ()):
            found = data[index * SECTOR : (index + 1) * SECTOR]
            if found not in allowed:
                kind = "an old version" if found == found[:8] * (SECTOR // 8) else "garbage"
                raise AssertionError(f"sector {sector} holds {kind}")
            if settles and RACED not in allowed and sector not in self.trimmed:
                self.now[sector] = {found}
        self.reads.pop(ticket, None)

    def crash(self):
        self.now = [set(history) for history in self.after_crash]
        self.being_written.clear()
        self.trimmed.clear()
        self.unflushed.clear()
        self.reads.clear()

    def recovered(self):
        """What was read after recovery is durable: a dropped write must not come back."""
        self.after_crash = [
            list(now) if len(now) == 1 else old for now, old in zip(self.now, self.after_crash, strict=True)
        ]
