"""The one owner of the layout of a results folder. docs/results.md describes it."""

import hashlib
import json
import shutil
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from orchestrator.errors import InputError, suggest
from orchestrator.store.batch import Batch
from orchestrator.store.files import make_folder, sync_folder
from orchestrator.store.records import Record, read_twins, remove_twins, write_twins

FORMAT_VERSION = 1


def group_file(attributes: dict[str, Any]) -> dict[str, bytes]:
    """The one file of a zarr group."""
    metadata = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    return {"zarr.json": json.dumps(metadata, indent=1).encode()}


@dataclass(frozen=True)
class Results:
    folder: Path

    @property
    def store(self) -> Path:
        return self.folder / "store.zarr"

    @property
    def records(self) -> Path:
        return self.folder / "records"

    @property
    def state_path(self) -> Path:
        return self.records / "campaign.rec"

    @property
    def driver(self) -> Path:
        return self.folder / "driver"

    @property
    def logs(self) -> Path:
        return self.folder / "logs"

    @property
    def failed_runs(self) -> Path:
        return self.folder / "failed-runs"

    @property
    def job_name(self) -> str:
        """Marks this campaign's SLURM jobs, so that they can be found without any record of them."""
        return "swell-" + hashlib.sha256(bytes(self.folder.resolve())).hexdigest()[:10]

    @property
    def driver_job_name(self) -> str:
        return f"{self.job_name}-driver"

    def batch(self, group: str) -> Batch:
        return Batch(group, self.records / group, self.store / group)

    def batches(self, stage: str = "*") -> list[Batch]:
        return [self.batch(group) for group in self._groups(stage, "plan.rec*")]

    def journals(self, stage: str = "*") -> list[Batch]:
        """ABC's runs that are in no cube: rejected ones, and all of a population that is under way."""
        folders = sorted(self.records.glob(f"{stage}/*-proposals"))
        return [self.batch(folder.relative_to(self.records).as_posix()) for folder in folders]

    def dataset_path(self, group: str) -> Path:
        return self.records / group / "dataset.rec"

    def datasets(self, stage: str = "*") -> list[str]:
        return self._groups(stage, "dataset.rec*")

    def decision_path(self, stage: str, name: str) -> Path:
        return self.records / stage / f"{name}.rec"

    def find_group(self, name: str, option: str) -> str:
        groups = [batch.group for batch in self.batches()] + self.datasets()
        if not groups:
            raise InputError(f"{self.folder} holds no results yet. Start the campaign with `swell run`.")
        if name.strip("/") in groups:
            return name.strip("/")
        within = [group for group in groups if group.startswith(name.strip("/") + "/")]
        if len(within) == 1:
            return within[0]
        choice = f"Choose from: {', '.join(within)}." if within else suggest(name, groups)
        raise InputError(f"{option}: {self.folder} has no group '{name}'. {choice}")

    def twinned(self) -> list[Path]:
        """Every record that is stored twice."""
        found = [path for depth in ("", "*/", "*/*/") for path in self.records.glob(depth + "*.rec*")]
        return sorted({path.with_name(path.name.removesuffix(".copy")) for path in found})

    def read_state(self) -> dict[str, Any] | None:
        record = read_twins(self.state_path)
        for version in (self._zarr_format_version(), record.header["format_version"] if record else 0):
            if version > FORMAT_VERSION:
                raise InputError(
                    f"{self.folder} has format version {version}, and this Swell reads up to version "
                    f"{FORMAT_VERSION}. Upgrade Swell; the results are untouched."
                )
        return record.header if record else None

    def write_state(self, state: dict[str, Any]) -> None:
        write_twins(self.state_path, Record(state | {"format_version": FORMAT_VERSION}))

    def remove_group(self, group: str) -> None:
        remove_twins(self.dataset_path(group))
        shutil.rmtree(self.store / group, ignore_errors=True)

    def remove_stage(self, stage: str) -> None:
        for folder in (self.records, self.store):
            shutil.rmtree(folder / stage, ignore_errors=True)

    def set_aside(self, stages: list[str]) -> Path:
        """Move stages to a dated folder that is itself a results folder."""
        stamp = time.strftime("%Y%m%d-%H%M%S")
        taken = len(list((self.folder / "set-aside").glob(stamp + "*")))
        aside = Results(self.folder / "set-aside" / (f"{stamp}-{taken}" if taken else stamp))
        # The records go last: if this is cut short, they show that the cubes are missing.
        for source, target in ((self.store, aside.store), (self.records, aside.records)):
            make_folder(target)
            for path in (*source.glob("zarr.json"), *source.glob("campaign.rec*")):
                shutil.copy(path, target)
            for stage in stages:
                if (source / stage).exists():
                    (source / stage).rename(target / stage)
                    sync_folder(source)
        return aside.folder

    def _groups(self, stage: str, marker: str) -> list[str]:
        folders = {path.parent for path in self.records.glob(f"{stage}/*/{marker}")}
        ordered = sorted(folders, key=lambda folder: (folder.parent, len(folder.name), folder.name))
        return [folder.relative_to(self.records).as_posix() for folder in ordered]

    def _zarr_format_version(self) -> int:
        try:
            return int(json.loads((self.store / "zarr.json").read_bytes())["attributes"]["format_version"])
        except (OSError, ValueError, KeyError, TypeError):
            return 0
