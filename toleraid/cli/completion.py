"""Shell completion, through typer."""

from contextlib import suppress
from enum import StrEnum
from typing import Annotated

import typer

from toleraid.daemon.common.location import config_folder


class Shell(StrEnum):
    BASH = "bash"
    ZSH = "zsh"
    FISH = "fish"


def completion(shell: Annotated[Shell, typer.Argument(case_sensitive=False)]) -> None:
    """Print the script that completes commands, options and array names.

    For instance, in ~/.bashrc: source <(toleraid completion bash)
    """
    from typer.completion import get_completion_script  # type: ignore[attr-defined]

    print(get_completion_script(prog_name="toleraid", complete_var="_TOLERAID_COMPLETE", shell=shell.value))


def enable() -> None:
    """Lets typer answer a shell, without the options that would have it edit the user's start-up files."""
    from typer.completion import get_completion_inspect_parameters

    get_completion_inspect_parameters()


def array_names(incomplete: str) -> list[str]:
    """When none fits, the shell completes file names."""
    with suppress(OSError):
        names = sorted(config.stem for config in config_folder().glob("[!.]*.toml"))
        return [name for name in names if name.startswith(incomplete) and name.isprintable()]
    return []
