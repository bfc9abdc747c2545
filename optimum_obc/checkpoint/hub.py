"""Uploading a checkpoint to the Hub."""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from huggingface_hub import CommitOperationAdd, CommitOperationDelete, HfApi
from huggingface_hub.utils import validate_repo_id
from transformers import PreTrainedModel

from ..distributed import ProcessGroup
from ..errors import OBCError, OBCWarning, first_line, listed
from ..storage.atomic import files_in
from . import replacing
from .card import model_card
from .companions import is_legal
from .exports import Checkpoint
from .history import History
from .manifest import FOREIGN_FORMATS, Manifest
from .repository import CARD, Repository, look_into
from .save import write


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
    overwrite: bool = False  # the repository's model, card and licence

    def __post_init__(self) -> None:
        try:
            validate_repo_id(self.repo_id)
        except ValueError as error:
            raise OBCError(f"{self.repo_id!r} is not a Hub id. It looks like user/model-name.") from error


def check_target(target: HubTarget, history: History, format: str) -> None:
    """Refuse, before the work, a repository that this model could not be pushed to. Nothing is created."""
    with _explained(target, ""), _repository(HfApi(token=target.token), target) as repository:
        files = repository.files
        in_the_way = (
            replacing.superseded(files, format) if format in FOREIGN_FORMATS else replacing.weights_among(files)
        )
        _check(repository, target, history.original, history.base_model, in_the_way)


def push(checkpoint: Checkpoint, format: str, target: HubTarget) -> str:
    return ProcessGroup.launched().on_main(partial(upload, checkpoint, format, target))


def upload(checkpoint: Checkpoint, format: str, target: HubTarget) -> str:
    folder = Path(tempfile.mkdtemp(prefix="optimum-obc-upload-"))
    try:
        description = write(checkpoint, folder, format)
    except BaseException:
        if not any(folder.iterdir()):  # or else the error names a result that is kept there
            folder.rmdir()
        raise
    with _explained(target, f" Nothing is lost: the checkpoint is in {folder}."):
        url = _commit(folder, description, _library(checkpoint), target)
    shutil.rmtree(folder, ignore_errors=True)
    return url


def _commit(folder: Path, description: Manifest, library: str | None, target: HubTarget) -> str:
    api, format = HfApi(token=target.token), description["format"]
    with _repository(api, target) as repository:
        present, outdated = repository.files, replacing.superseded(repository.files, format)
        is_beside = format in FOREIGN_FORMATS and replacing.shares_config(folder, repository.folder)
        in_the_way = outdated if is_beside else replacing.weights_among(present)
        _check(repository, target, description["original"], description["base_model"], in_the_way)
        replacing.keep_loadable(folder, description, repository.folder, present)
        card = b"" if target.overwrite else repository.card
    text = model_card(description, repository.name, library, target.tags, card.decode(errors="surrogateescape"))
    (folder / CARD).write_bytes(text.encode(errors="surrogateescape"))
    # A repository's own licence counts before the base model's.
    names = [name for name in files_in(folder) if target.overwrite or not (is_legal(name) and name in present)]

    if not repository.exists:
        api.create_repo(repository.name, private=target.private, exist_ok=True)
    if repository.lacks_revision:
        api.create_branch(repository.name, branch=str(target.revision), exist_ok=True)
    deletions = [CommitOperationDelete(name) for name in outdated if name not in names]
    commit = api.create_commit(
        repository.name,
        [*deletions, *(CommitOperationAdd(name, folder / name) for name in names)],
        revision=target.revision,
        create_pr=target.create_pr,
        commit_message=target.commit_message or "Upload a model compressed with optimum-obc",
        commit_description=target.commit_description,
    )
    replacing.warn_of_stale(present, format, repository.name)
    return str(commit.commit_url)


def _check(repository: Repository, target: HubTarget, original: str, base: str | None, in_the_way: list[str]) -> None:
    """Refuse a push that would replace another model. A new branch or a pull request replaces nothing."""
    if target.private and repository.exists and not repository.is_private:
        raise OBCError(
            f"{repository.name} is public, and a private push would be published there. "
            "Make it private in its settings, or choose another repository."
        )
    may_replace = target.overwrite or target.create_pr or repository.lacks_revision
    if not may_replace and (foreign := repository.of_other_models(in_the_way, original, base)):
        raise OBCError(
            f"{repository.name} holds another model, in {listed(foreign, 3)}. Choose another repository or a new "
            "revision. To replace that model, pass overwrite=True, or --overwrite."
        )


@contextmanager
def _repository(api: HfApi, target: HubTarget) -> Iterator[Repository]:
    with tempfile.TemporaryDirectory(prefix="optimum-obc-") as folder:
        yield look_into(api, target.repo_id, target.revision, Path(folder))


@contextmanager
def _explained(target: HubTarget, comfort: str) -> Iterator[None]:
    """Pass on the Hub's own reason, whole and without the token."""
    try:
        yield
    except OBCWarning:  # where warnings are errors
        raise
    except OBCError as error:
        raise OBCError(f"{error}{comfort}") from error
    except Exception as error:  # from the client, its HTTP library, or the operating system
        reason = " ".join(str(getattr(error, "server_message", None) or first_line(error)).split())
        reason = reason.replace(target.token, "…") if isinstance(target.token, str) else reason
        status = getattr(getattr(error, "response", None), "status_code", None)
        advice = {None: " Check the network, then push again.", 401: " Check your token: hf auth login."}.get(
            status, ""
        )
        raise OBCError(f"Cannot push to {target.repo_id} ({reason}).{comfort}{advice}") from error


def _library(checkpoint: Checkpoint) -> str | None:
    if "modules.json" in checkpoint.companions:
        return "sentence-transformers"
    return "transformers" if isinstance(checkpoint.model, PreTrainedModel) else None
