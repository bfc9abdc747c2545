"""What a repository on the Hub holds, before we push to it."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from huggingface_hub import HfApi
from huggingface_hub.errors import GatedRepoError, RepositoryNotFoundError, RevisionNotFoundError
from huggingface_hub.hf_api import RepoFile

from . import manifest, replacing

CARD = "README.md"


@dataclass(frozen=True)
class Repository:
    name: str  # with its owner
    folder: Path  # which has its card, its config and its manifest
    exists: bool = False
    is_private: bool = False
    lacks_revision: bool = False
    files: dict[str, str] = field(default_factory=dict)  # with the checksums of the weights among them

    @property
    def card(self) -> bytes:
        return (self.folder / CARD).read_bytes() if CARD in self.files else b""

    def of_other_models(self, weights: list[str], original: str, base_model: str | None) -> list[str]:
        """Return those of these files that no push of ours made from the same original."""
        latest = replacing.earlier_manifest(self.folder)
        own: dict[str, str] = {}
        for earlier in filter(None, [latest and latest["beside"], latest]):
            if earlier["original"] and original:
                is_same = earlier["original"] == original
            else:  # a manifest from before there were fingerprints
                is_same = base_model is not None and earlier["base_model"] == base_model
            own |= earlier["written"] if is_same else {}
        # An export of ours in another format may be older than the manifest, and stays where it is.
        listed = [name for name in weights if not own or name in own or replacing.SAFETENSORS.fullmatch(name)]
        return [name for name in listed if own.get(name) != self.files[name]]


def look_into(api: HfApi, name: str, revision: str | None, folder: Path) -> Repository:
    """A revision that does not exist yet will start from the main branch."""
    name = name if "/" in name else f"{api.whoami()['name']}/{name}"
    is_branch = revision not in (None, "main")
    try:
        is_private = bool(api.model_info(name).private)
    except GatedRepoError:
        raise
    except RepositoryNotFoundError:
        return Repository(name, folder, lacks_revision=is_branch)
    try:
        entries, lacks_revision = _files_at(api, name, revision), False
    except RevisionNotFoundError:
        entries, lacks_revision, revision = _files_at(api, name, None), True, None

    def download(file: str) -> Path:
        return Path(api.hf_hub_download(name, file, revision=revision, local_dir=folder))

    for file in {CARD, replacing.CONFIG, manifest.NAME} & entries.keys():
        download(file)
    files = dict.fromkeys(entries, "")
    for file in replacing.weights_among(entries) if manifest.NAME in entries else ():
        large = entries[file].lfs  # whose checksum the Hub knows
        files[file] = large.sha256[: replacing.CHECKSUM_DIGITS] if large else replacing.checksum(download(file))
    return Repository(name, folder, True, is_private, lacks_revision, files)


def _files_at(api: HfApi, name: str, revision: str | None) -> dict[str, Any]:
    entries = api.list_repo_tree(name, recursive=True, revision=revision)
    return {entry.path: entry for entry in entries if isinstance(entry, RepoFile)}
