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
from ..errors import OBCError, first_line
from .card import model_card
from .manifest import Manifest
from .save import Checkpoint, write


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
        url = _commit(folder, description, isinstance(checkpoint.model, PreTrainedModel), target)
    except Exception as error:  # from the client, its HTTP library, or the operating system
        reason = first_line(error).replace(target.token, "…") if isinstance(target.token, str) else first_line(error)
        raise OBCError(
            f"The upload to {target.repo_id} failed ({reason}). Nothing is lost: the checkpoint is in {folder}. "
            "Check the network and your token (hf auth login), then push again."
        ) from error
    shutil.rmtree(folder, ignore_errors=True)
    return url


def _commit(folder: Path, description: Manifest, is_transformers: bool, target: HubTarget) -> str:
    api = HfApi(token=target.token)
    repo_id = api.create_repo(target.repo_id, private=target.private, exist_ok=True).repo_id
    (folder / "README.md").write_text(model_card(description, repo_id, is_transformers, target.tags), encoding="utf-8")
    if target.revision not in (None, "main") and not str(target.revision).startswith("refs/pr/"):
        api.create_branch(repo_id, branch=str(target.revision), exist_ok=True)
    commit = api.upload_folder(
        repo_id=repo_id,
        folder_path=folder,
        revision=target.revision,
        create_pr=target.create_pr,
        commit_message=target.commit_message or "Upload a model compressed with optimum-obc",
        commit_description=target.commit_description,
        # Weights from an earlier push would be loaded in place of these.
        delete_patterns=["model.safetensors", "model.safetensors.index.json", "model-?????-of-?????.safetensors"],
    )
    return str(commit.commit_url)
