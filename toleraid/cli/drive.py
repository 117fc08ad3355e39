"""Commands on a single drive, which need neither a config nor a daemon."""

import time
from dataclasses import asdict

from toleraid.daemon.common.messages import Message
from toleraid.daemon.common.text import format_size
from toleraid.ondisk import Superblock

from .arguments import Drive, Json
from .output import describe_shape, print_fields, print_json, print_outcome, print_table

_LAST_DATE = 253_402_300_799  # The year 9999. A superblock can hold more than the C library prints.


def examine(device: Drive, as_json: Json = False) -> None:
    """Show a member's superblock."""
    from toleraid.daemon.storage import offline

    found = _describe(offline.examine(device))
    if as_json:
        print_json({"path": device, **found})
        return
    print_fields(
        [
            ("Array", f"{found['name']} ({found['array_uuid']})"),
            (
                "Created",
                time.strftime("%Y-%m-%d %H:%M:%S UTC", time.gmtime(min(found["created"], _LAST_DATE))),
            ),
            ("Format", found["format_version"]),
            ("Size", format_size(found["size_bytes"])),
            (
                "Geometry",
                describe_shape(found),
            ),
            ("Consistency", found["consistency"]),
            ("Data area", f"{found['data_bytes']} bytes from byte {found['data_offset_bytes']}"),
            ("Sector", f"{found['sector_bytes']} bytes"),
            ("Adopted from", found["md_uuid"] and f"md array {found['md_uuid']}"),
            ("Shutdown", "in use, or not stopped cleanly" if found["dirty"] else "clean"),
            ("Generation", f"{found['generation']} in epoch {found['epoch']}"),
            ("This member", f"{found['member_uuid']} ({found['standing']})"),
            ("Slot", found["slot"]),
        ]
    )
    print()
    print_table(
        ["Slot", "Standing", "UUID", "Last path"],
        (
            ["-" if m["slot"] is None else m["slot"], m["standing"], m["uuid"], m["last_path"]]
            for m in found["members"]
        ),
    )


def wipe(device: Drive, as_json: Json = False) -> None:
    """Erase a member's superblocks, so that no array takes it for its own."""
    from toleraid.daemon.storage import offline

    superblock = offline.wipe(device)
    was = f"a member of array {superblock.name}" if superblock else "a toleraid member"
    print_outcome(f"{device} is no longer {was}. Its data area was not erased.", as_json)


def _describe(superblock: Superblock) -> Message:
    members = {
        entry.uuid: {
            "slot": entry.slot,
            "standing": entry.standing.name.lower(),
            "uuid": str(entry.uuid),
            "valid_bytes": entry.valid_bytes,
            "last_path": entry.last_path,
        }
        for entry in superblock.members
    }
    return {
        "format_version": superblock.version,
        "name": superblock.name,
        "array_uuid": str(superblock.array),
        "member_uuid": str(superblock.member),
        "slot": members[superblock.member]["slot"],
        "standing": members[superblock.member]["standing"],
        "created": superblock.created,
        "size_bytes": superblock.geometry.size_bytes,
        **asdict(superblock.geometry),
        "consistency": superblock.consistency,
        "sector_bytes": superblock.sector_bytes,
        "md_uuid": superblock.origin and superblock.origin.uuid_text,
        "dirty": superblock.dirty,
        "needs_resync": superblock.needs_resync,
        "epoch": superblock.epoch,
        "generation": superblock.generation,
        "members": list(members.values()),
    }
