"""A writer of small OLE2 compound files, since olefile makes no new ones."""

import struct

import numpy as np

FREE, END, TABLE, LIST = 0xFFFFFFFF, 0xFFFFFFFE, 0xFFFFFFFD, 0xFFFFFFFC
IN_HEADER = 109
SMALL, SMALL_SECTOR = 4096, 64


class Sectors:
    def __init__(self, size):
        self.size, self.contents, self.following = size, [], []

    def add(self, content):
        """Chain the content, and give its first sector."""
        first = len(self.contents)
        for start in range(0, len(content), self.size):
            self.contents.append(content[start : start + self.size].ljust(self.size, b"\0"))
            self.following.append(len(self.contents) if start + self.size < len(content) else END)
        return first if content else END

    def scatter(self):
        """Swap every fifth sector within a chain with the next."""
        for k in range(1, len(self.contents) - 2, 5):
            if self.following[k - 1 : k + 2] == [k, k + 1, k + 2]:
                self.contents[k : k + 2] = self.contents[k + 1], self.contents[k]
                self.following[k - 1 : k + 2] = k + 1, k + 2, k


def write_compound(path, streams, sector=512):
    """`streams` has bytes for names such as "ImageInfo/Angles"."""
    large, small = Sectors(sector), Sectors(SMALL_SECTOR)
    entries = {"": {"kind": 5, "kids": []}}
    for name, content in streams.items():
        parts = name.split("/")
        for depth in range(len(parts)):
            if (key := "/".join(parts[: depth + 1])) not in entries:
                entries["/".join(parts[:depth])]["kids"].append(key)
                entries[key] = {"kind": 1, "kids": []}
        start = (small if len(content) < SMALL else large).add(content)
        entries[name] |= {"kind": 2, "start": start, "size": len(content)}
    packed = b"".join(small.contents)
    entries[""] |= {"start": large.add(packed), "size": len(packed)}
    small_table = np.array(small.following, "<u4").tobytes()
    small_start, directory = large.add(small_table), large.add(_directory(entries))
    large.scatter()
    n_used = len(large.contents)
    n_tables = -(-n_used // (sector // 4 - 2))
    places = list(range(n_used, n_used + n_tables))
    lists = _further_places(places[IN_HEADER:], n_used + n_tables, sector)
    table = np.array(large.following + [TABLE] * n_tables + [LIST] * len(lists), "<u4").tobytes()
    table = table.ljust(n_tables * sector, b"\xff")
    header = struct.pack(
        "<8s16x5H6x9I",
        *(bytes.fromhex("d0cf11e0a1b11ae1"), 62, 3 + (sector > 512), 0xFFFE),
        *(sector.bit_length() - 1, 6, 0, n_tables, directory, 0, SMALL),
        *(small_start, -(-len(small_table) // sector)),
        *(n_used + n_tables if lists else END, len(lists)),
    )
    header += np.array(places[:IN_HEADER], "<u4").tobytes()
    header = header.ljust(512, b"\xff").ljust(sector, b"\0")
    path.write_bytes(b"".join([header, *large.contents, table, *lists]))
    return path


def _further_places(places, first, sector):
    """The sectors that list those parts of the table for which the header has no room."""
    room = sector // 4 - 1
    lists = []
    for start in range(0, len(places), room):
        following = first + len(lists) + 1 if start + room < len(places) else END
        listed = np.array(places[start : start + room], "<u4").tobytes()
        lists.append(listed.ljust(4 * room, b"\xff") + struct.pack("<I", following))
    return lists


def _directory(entries):
    """Each storage's entries hang from the first as a chain of right siblings."""
    index = {key: k for k, key in enumerate(entries)}
    right = {
        key: index[sibling]
        for entry in entries.values()
        for key, sibling in zip(entry["kids"], entry["kids"][1:], strict=False)
    }
    records = []
    for key, entry in entries.items():
        name = (key.rpartition("/")[2] or "Root Entry").encode("utf-16-le")
        child = index[entry["kids"][0]] if entry["kids"] else FREE
        links = FREE, right.get(key, FREE), child
        place = entry.get("start", 0), entry.get("size", 0)
        records.append(
            struct.pack("<64sHBB3I36xIQ", name, len(name) + 2, entry["kind"], 1, *links, *place)
        )
    return b"".join(records)
