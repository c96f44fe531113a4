"""The results so far, a line each, so that a stopped study resumes."""

import hashlib
import json
from pathlib import Path
from typing import Any

from mimc_vins.formats.files import writing
from mimc_vins.studies.trial import Trial, code_version

FORMAT = 1


def key_of(trial: Trial) -> str:
    """Names a trial by all that decides its result, so that an edited study or new code never meets stale results."""
    digest = hashlib.sha256((code_version() + trial.model_dump_json()).encode())
    for path in (Path(trial.scenario.path), *trial.scenario.rig):
        if path.is_file():
            digest.update(f"{path.stat().st_size} {path.stat().st_mtime_ns}".encode())
    return digest.hexdigest()[:24]


class Journal:
    """`runs.jsonl` in the study's folder. Lines are only ever added."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / "runs.jsonl"
        self.results: dict[str, dict[str, Any]] = {}
        with writing(self.path):
            folder.mkdir(parents=True, exist_ok=True)
            content = self.path.read_bytes() if self.path.exists() else b""
        for line in content.splitlines():
            try:
                entry = json.loads(line)
                self.results[entry["key"]] = entry["result"]
            except (ValueError, KeyError, TypeError):
                continue  # A line cut short by a kill. Its run is done again.
        self._append("\n" if content and not content.endswith(b"\n") else "")

    def add(self, key: str, result: dict[str, Any]) -> None:
        self._append(json.dumps({"format": FORMAT, "key": key, "result": result}) + "\n")
        self.results[key] = result

    def _append(self, text: str) -> None:
        with writing(self.path), self.path.open("a", encoding="utf-8") as file:
            file.write(text)
