"""Which md arrays can be adopted. Each refusal is a reason and a remedy."""

from collections.abc import Mapping

from toleraid.drives import Handle
from toleraid.ondisk import SECTOR_BYTES, Geometry, GeometryError, Layout, md
from toleraid.ondisk.md import Feature, MdArray, MdMember

from ..common.errors import OperatorError
from ..common.text import counted, format_size
from ..storage.signatures import find_signatures
from .holdings import Holding

_LEAST_ROOM_BYTES = 1 << 20
_MORE_ROOM = (
    "md can move the data, in about the time of a rebuild: shrink the file system a little, and see "
    "--size and --data-offset under --grow in mdadm(8)."
)
_LET_IT_END = (
    "Assemble it with mdadm, wait until /proc/mdstat shows every member and no work left, and stop it."
)
_COPY_INSTEAD = "Make a new array with `toleraid create`, and copy the data to that."
_PARITIES = {4: 1, 5: 1, 6: 2}
_OTHER_LAYOUTS = {0: "left-asymmetric", 1: "right-asymmetric", 3: "right-symmetric", 4: "parity-first"}
_OBSTACLES = (
    (Feature.RESHAPING, f"the array is being reshaped. {_LET_IT_END}"),
    (Feature.RECOVERING | Feature.REPLACEMENT, f"it is still being rebuilt. {_LET_IT_END}"),
    (
        Feature.JOURNAL,
        "the array has a journal device, which may hold writes. Assemble it, and drop that: mdadm /dev/mdX "
        "--fail JOURNAL --remove JOURNAL, and echo resync >/sys/block/mdX/md/consistency_policy.",
    ),
    (
        Feature.BAD_BLOCKS,
        "md has recorded bad blocks on it, which do not hold the array's data. See them with "
        "mdadm --examine-badblocks, and replace that drive under md: mdadm /dev/mdX --replace DRIVE.",
    ),
    (Feature.CLUSTERED, "other machines share the array. Give it a bitmap that is not clustered."),
)
_SHARED_FACTS = {
    "events": ("how recent they are", f"One may have been out of the array. {_LET_IT_END}"),
    "data_offset_bytes": (
        "where the data begins",
        "Assemble it, and give them all the same with: mdadm --grow /dev/mdX --data-offset=SIZE.",
    ),
}


def geometry_of(array: MdArray) -> Geometry:
    """Raises OperatorError."""
    if (parity := _PARITIES.get(array.level)) is None:
        level = f"RAID-{array.level}" if array.level >= 0 else "not RAID"
        raise OperatorError(f"The array is {level}, and only RAID-4, 5 and 6 can be adopted. {_COPY_INSTEAD}")
    if (layout := Layout.DEDICATED if array.level == 4 else md.LAYOUTS.get(array.layout)) is None:
        raise OperatorError(
            f"The array has the layout {_OTHER_LAYOUTS.get(array.layout, f'number {array.layout}')}, and "
            "only left-symmetric and parity-last can be adopted. md can convert it, in about the time of a "
            "rebuild: mdadm --grow /dev/mdX --layout=left-symmetric."
        )
    if array.data_offset_bytes < _LEAST_ROOM_BYTES or array.data_offset_bytes % SECTOR_BYTES:
        raise OperatorError(
            f"There is too little room before the data, or it is misaligned: the data begins at byte "
            f"{array.data_offset_bytes}, and toleraid needs a multiple of 4 KiB from "
            f"{format_size(_LEAST_ROOM_BYTES)} on. {_MORE_ROOM}"
        )
    code = array.disks - parity, parity, array.chunk_bytes, layout, 1
    try:
        Geometry.plan(array.disks, parity, array.chunk_bytes, layout, 1 << 30)
        return Geometry.around(*code, array.data_offset_bytes, array.data_bytes)
    except GeometryError as error:
        raise OperatorError(
            f"toleraid cannot hold this array. {error} md can change the chunk and the number of members: "
            "see --chunk and --raid-devices under --grow in mdadm(8)."
        ) from None


def check_state(path: str, member: MdMember) -> None:
    if member.has_unknown_fields:
        raise OperatorError(
            f"The md superblock of {path} has features that this release does not know. Upgrade toleraid."
        )
    if member.role == md.FAULTY:
        raise OperatorError(f"md has marked {path} as failed. Leave it out.")
    features = member.features | Feature.JOURNAL * (md.JOURNAL in member.roles)
    for obstacle, words in _OBSTACLES:
        if features & obstacle:
            raise OperatorError(f"{path} cannot be adopted: {words}")
    if member.role == md.SPARE:  # md does not keep its superblock up to date.
        return
    if lacking := set(range(member.array.disks)) - set(member.roles):
        raise OperatorError(
            f"The array is degraded: {path} says that it lacks {counted(len(lacking), 'member')}. Assemble "
            "it, add a drive with mdadm /dev/mdX --add DRIVE, let the rebuild end, and stop it."
        )
    if not member.is_clean:
        raise OperatorError(
            f"The array is dirty: {path} says that it is running, was not stopped cleanly, or has a resync "
            f"left. {_LET_IT_END}"
        )


def check_agreement(arrays: Mapping[str, MdArray], spares: Mapping[str, MdArray]) -> None:
    """By path. Of a spare, only whose it is counts."""
    first, reference = next(iter(arrays.items()))
    for path, array in {**arrays, **spares}.items():
        if array.uuid != reference.uuid:
            raise OperatorError(
                f"{first} and {path} belong to different md arrays, {reference.uuid_text} and "
                f"{array.uuid_text}. Name the drives of one: mdadm --examine --scan --verbose lists them."
            )
    for path, array in arrays.items():
        if differences := [
            name for name in MdArray._fields if getattr(array, name) != getattr(reference, name)
        ]:
            fact, remedy = _SHARED_FACTS.get(differences[0], ("the array's shape", _LET_IT_END))
            raise OperatorError(f"The members disagree: {first} and {path} differ in {fact}. {remedy}")


def not_a_member(holding: Holding, handle: Handle) -> OperatorError:
    path = holding.path
    if holding.is_md_damaged:
        return OperatorError(
            f"The md superblock of {path} is damaged: its checksum is wrong. Assemble the array without that "
            "drive, add it again, let the rebuild end, and stop it."
        )
    if holding.marker:
        return OperatorError(f"{path} is on its way back to md. Repeat `toleraid release` first.")
    if holding.ours:
        name = holding.ours.superblock.name
        return OperatorError(
            f"{path} is a member of toleraid array {name}. `toleraid import` writes its config."
        )
    signatures = find_signatures(handle)
    if any(signature.kind == "linux_raid_member" for signature in signatures):
        return OperatorError(
            f"{path} has md metadata 0.90 or 1.0, which lies at the end and leaves no room before the data. "
            f"Only 1.1 and 1.2 can be adopted. {_COPY_INSTEAD}"
        )
    held = f": it holds {signatures[0]}" if signatures else ""
    return OperatorError(
        f"{path} is not a member of an md array{held}. Name the members themselves, which may be partitions: "
        "mdadm --examine --scan --verbose lists them."
    )
