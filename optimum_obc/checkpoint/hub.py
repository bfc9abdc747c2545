"""Uploading a checkpoint to the Hub."""

import shutil
import tempfile
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from huggingface_hub import HfApi
from huggingface_hub.utils import validate_repo_id
from transformers import PreTrainedModel

from ..distributed import ProcessGroup
from ..errors import OBCError, OBCWarning, first_line, warn
from . import manifest, replacing
from .card import model_card
from .companions import is_legal
from .manifest import Manifest
from .save import Checkpoint, write

_CARD = "README.md"


@dataclass(frozen=True)
class HubTarget:
    repo_id: str
    private: bool | None = None
    revision: str | None = None
    token: str | bool | None = None
    commit_message: str | None = None
    create_pr: bool = False
    commit_description: str | None = None
    tags: tuple[str, ...] = ()
    overwrite: bool = False  # the repository's card and licence

    def __post_init__(self) -> None:
        try:
            validate_repo_id(self.repo_id)
        except ValueError as error:
            raise OBCError(f"{self.repo_id!r} is not a Hub id. It looks like user/model-name.") from error


def push(checkpoint: Checkpoint, format: str, target: HubTarget) -> str:
    return ProcessGroup.launched().on_main(partial(upload, checkpoint, format, target))


def upload(checkpoint: Checkpoint, format: str, target: HubTarget) -> str:
    folder = Path(tempfile.mkdtemp(prefix="optimum-obc-upload-"))
    try:
        description = write(checkpoint, folder, format)
    except BaseException:
        shutil.rmtree(folder, ignore_errors=True)
        raise
    try:
        url = _commit(folder, description, _library(checkpoint), target)
    except OBCWarning:  # where warnings are errors
        raise
    except Exception as error:  # from the client, its HTTP library, or the operating system
        reason = first_line(error).replace(target.token, "…") if isinstance(target.token, str) else first_line(error)
        raise OBCError(
            f"The upload to {target.repo_id} failed ({reason}). Nothing is lost: the checkpoint is in {folder}. "
            "Check the network and your token (hf auth login), then push again."
        ) from error
    shutil.rmtree(folder, ignore_errors=True)
    return url


def _commit(folder: Path, description: Manifest, library: str | None, target: HubTarget) -> str:
    api = HfApi(token=target.token)
    repo_id = api.create_repo(target.repo_id, private=target.private, exist_ok=True).repo_id
    if target.revision not in (None, "main") and not str(target.revision).startswith("refs/pr/"):
        api.create_branch(repo_id, branch=str(target.revision), exist_ok=True)
    present = api.list_repo_files(repo_id, revision=target.revision)
    with tempfile.TemporaryDirectory(prefix="optimum-obc-") as earlier:
        for name in {_CARD, replacing.CONFIG, manifest.NAME} & set(present):
            api.hf_hub_download(repo_id, name, revision=target.revision, local_dir=earlier)
        card = Path(earlier, _CARD).read_bytes() if _CARD in present and not target.overwrite else b""
        if not replacing.keep_loadable(folder, description, Path(earlier), present):
            warn(f"The safetensors in {repo_id} are of another model. Their config.json is now only in its history.")
    text = model_card(description, repo_id, library, target.tags, card.decode(errors="surrogateescape"))
    (folder / _CARD).write_bytes(text.encode(errors="surrogateescape"))
    if not target.overwrite:  # a repository's own licence counts before the base model's
        for name in present:
            if is_legal(name):
                (folder / name).unlink(missing_ok=True)

    commit = api.upload_folder(
        repo_id=repo_id,
        folder_path=folder,
        revision=target.revision,
        create_pr=target.create_pr,
        commit_message=target.commit_message or "Upload a model compressed with optimum-obc",
        commit_description=target.commit_description,
        delete_patterns=replacing.superseded(present, description["format"]) or None,
    )
    replacing.warn_of_stale(present, description["format"], repo_id)
    return str(commit.commit_url)


def _library(checkpoint: Checkpoint) -> str | None:
    if "modules.json" in checkpoint.companions:
        return "sentence-transformers"
    return "transformers" if isinstance(checkpoint.model, PreTrainedModel) else None
