"""The files that a bag is split into."""

import re
from pathlib import Path

from mimc_vins.errors import InputError

_FILE = re.compile(r"(?P<stem>[^.].*?)(_(?P<number>\d+))?\.(?P<kind>bag|db3|mcap)(\.active|\.zstd)?", re.IGNORECASE)


def is_bag(path: Path) -> bool:
    """Whether this is a bag's file, its metadata.yaml, or a folder with such files in it."""
    if path.is_dir():
        return any(_FILE.fullmatch(entry.name) for entry in path.iterdir())
    return bool(_FILE.fullmatch(path.name)) or (path.name == "metadata.yaml" and is_bag(path.parent))


def bag_files(path: Path) -> tuple[list[Path], int]:
    """The files in order, and how many are missing between them. A killed recorder leaves no list of them."""
    if not path.is_dir() and path.name != "metadata.yaml":
        return [path], 0
    folder = path if path.is_dir() else path.parent
    matches = {entry: match for entry in sorted(folder.iterdir()) if (match := _FILE.fullmatch(entry.name))}
    # ROS 2 leaves a decompressed copy next to a file that it has played.
    matches = {file: m for file, m in matches.items() if file.suffix != ".zstd" or file.with_suffix("") not in matches}
    if len(matches) == 1:
        return list(matches), 0
    numbered = {int(match["number"]): file for file, match in matches.items() if match["number"]}
    # ROS 1 puts the time at which each part began in its name.
    names = {(re.sub(r"\d{4}(-\d\d){5}$", "", match["stem"]), match["kind"]) for match in matches.values()}
    if len(numbered) != len(matches) or len(names) != 1:
        first, second, *_ = (file.name for file in matches)
        raise InputError(
            f"{folder}: it holds {first}, {second} and perhaps other bags. Name one file, "
            "or keep the parts of one recording in a folder of their own, named like run_0 and run_1."
        )
    return [numbered[number] for number in sorted(numbered)], max(numbered) - min(numbered) + 1 - len(numbered)
